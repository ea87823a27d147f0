"""What users write: jumps, callbacks and problems, as plain immutable data."""
