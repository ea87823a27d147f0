"""Fitting a problem's parameters to events or to observations of its state."""
