"""Derivatives of expectations and of likelihoods, by transformations of a problem."""
