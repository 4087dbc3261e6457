"""The figures that several kinds of result share, and a model's flow diagram."""
