"""Where zfit meets the NumPy engine: the translation of a loss, the losses and the minimiser."""
