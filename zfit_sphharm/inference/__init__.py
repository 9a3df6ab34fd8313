"""Likelihoods, their minimisation, uncertainties and toys.

`problem` and what it imports use NumPy alone, so that a worker can run toys without loading TensorFlow. `bridge`
translates a zfit loss into them.
"""
