"""What all figures share: sections and panels, colours, legends and lettering."""
