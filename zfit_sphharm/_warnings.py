"""The warnings of the package. Errors are the built-in ``ValueError``, ``TypeError`` and ``OSError``."""


class NegativeDensityWarning(UserWarning):
    """A density is negative somewhere, so the likelihood or a sample cannot be trusted there."""


class ReliabilityWarning(UserWarning):
    """A result may be biased, or its error may be wrong."""


class PerformanceWarning(UserWarning):
    """The answer is right, but it takes a slower route than it could."""
