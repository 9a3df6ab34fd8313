"""Losses, the minimiser, uncertainties, toys and intervals."""
