"""The tracer, which reads a Python function into graphs by interpreting it on symbolic values.

It goes down both sides of a branch and merges them where they join, and it unrolls loops. The
members of a family are traced together, as lanes, and are split into groups only where they need
different code, as when they have different numbers of neighbours.
"""
