"""What users call: `solve`, `ensemble` and `compare`, and the choice of an aggregator."""
