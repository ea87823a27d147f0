"""From a user's function to expression graphs: by tracing, Numba, JAX or Python."""
