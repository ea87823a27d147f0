"""Timing the aggregators on one problem, and testing them against each other."""
