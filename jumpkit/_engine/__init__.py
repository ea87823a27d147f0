"""The stepper, and all that it needs to take a compiled problem through time."""
