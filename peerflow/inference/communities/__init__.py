"""Many communities: which are independent, how each is filtered alone, and a filter for those that are coupled."""
