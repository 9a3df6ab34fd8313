"""From ROOT files to angles: `read_events` returns the `Events` that the detector models and the fits take."""

from .read import Events, read_events

__all__ = ["Events", "read_events"]
