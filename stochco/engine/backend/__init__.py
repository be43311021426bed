"""What kernels are built from: compilation, the cache, structs, SIMD, the tape machine and random numbers."""
