"""What the methods need of the machine: compiled kernels, SIMD vectors, threads and memory."""
