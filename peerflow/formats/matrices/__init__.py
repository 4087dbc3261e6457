"""Square matrices, contact surveys and age pyramids."""
