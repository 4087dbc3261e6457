"""numba's compiler, cut down to what kernels need, so that a first run does not wait long for it."""
