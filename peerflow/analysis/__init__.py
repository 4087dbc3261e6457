"""Questions about a model, with a folder for each."""
