"""The best values for a table, by least squares or by maximum likelihood."""
