"""What runs the manual's pages, draws their figures and builds their site."""
