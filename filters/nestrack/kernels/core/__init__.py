"""How kernels are compiled and threaded, and their arithmetic and random numbers."""
