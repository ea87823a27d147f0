"""The flow between events, and the native solvers Tsit5 and Rodas5P."""
