"""Asimov sets as zfit data. Their weights are expected counts, and not the weights of random events."""

from __future__ import annotations

import numpy as np
import zfit
from zfit.interface import ZfitPDF

from .._threads import one_thread
from ..likelihood.channel import Channel
from .bridge import ASIMOV
from .translator import Translator


def as_asimov_data(channel: Channel, pdf: ZfitPDF) -> zfit.Data:
    return zfit.Data(channel.points, obs=pdf.space, weights=channel.event_weights, label=ASIMOV, guarantee_limits=True)


@one_thread
def asimov_data(pdf: ZfitPDF) -> zfit.Data:
    """The events that an extended PDF expects at its present values, as the nodes of a quadrature rule."""
    if not pdf.is_extended:
        raise ValueError("An Asimov set needs an extended PDF, whose yield gives its size.")
    translator = Translator()
    channel = translator.channel(pdf, extended=True)
    return as_asimov_data(channel.expected(np.asarray(translator.values())), pdf)
