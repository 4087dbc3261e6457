"""Groups: their axes and labels, values for each, and the matrices that couple them."""
