"""What the functions of Python, NumPy, SciPy and pandas mean for symbolic values.

Each module has tables by name, and `calls` makes sure that a function is the one so named.
"""
