"""Expression graphs: their operations, intervals and derivatives."""
