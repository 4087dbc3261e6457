"""What figures share: the canvas, marks and lettering, and drawings of networks and models."""
