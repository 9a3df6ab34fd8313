"""Bases, series, products and integrals: the mathematics, in NumPy alone."""
