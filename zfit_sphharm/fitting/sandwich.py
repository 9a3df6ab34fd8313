"""What zfit's correction for weights is shown of a loss of this package, so that it finds the right covariance.

zfit's own results compute H⁻¹ C H⁻¹, where C sums the outer products of the gradients of each event's ``log_pdf`` and
of each constraint's value. But a constraint adds its curvature to C, and not its gradient, which vanishes at its
centre; a model without a yield has none to differentiate; and a loss may have the weights in it already. So zfit gets
models that add nothing to C, and linear "constraints" whose gradients are a root of the right C.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import tensorflow as tf
import zfit

from .._typing import FloatArray
from .snapshot import Snapshot


class Silent:
    """A model whose events have no scores."""

    def log_pdf(self, data: zfit.Data) -> tf.Tensor:
        return tf.zeros_like(data.value()[:, 0])

    def get_yield(self) -> tf.Tensor:
        return tf.constant(1.0, tf.float64)


@dataclass(frozen=True, eq=False)
class Slope:
    parameters: Sequence[zfit.Parameter]
    gradient: FloatArray

    def value(self) -> tf.Tensor:
        return tf.tensordot(self.gradient, tf.stack([tf.convert_to_tensor(p.value()) for p in self.parameters]), 1)


def slopes_of(snapshot: Snapshot) -> list[Slope]:
    problem, values, free = snapshot.problem, snapshot.values, snapshot.free
    spread = problem.spread(values, free) if problem.is_weighted else problem.evaluate(values, free).hessian
    sizes, directions = np.linalg.eigh(spread)
    parameters = [snapshot.translator.parameters[position] for position in free]
    return [Slope(parameters, row) for row in (directions * np.sqrt(abs(sizes))).T]
