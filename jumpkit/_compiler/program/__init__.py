"""A whole problem, compiled: its rates, effects, bounds and dependencies."""
