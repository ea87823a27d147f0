"""Hawkes processes, built on the layers below and unknown to them."""
