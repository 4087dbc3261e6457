"""Expressions and kernels turned into machine code, and its cache. All use of numba's and LLVM's insides is here."""
