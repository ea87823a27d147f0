"""Machine code: structs, kernels, random numbers, and the cache that keeps them compiled."""
