"""A shape on the sphere that can float freely and is never negative."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
import zfit

from .._typing import ByLabel
from ..harmonics.box import box_density, box_labels, key_of
from ..harmonics.coefficients import as_label
from ..positive.order import check_order
from .aliases import Extended, Norm, Obs, Real
from .form import Form
from .linear import LinearPDF
from .parameters import as_real, current
from .spaces import as_space

_DEFAULTS = {"fraction": 0.0, "split": 0.5, "phase": 0.0}


class PositiveHarmonicPDF(LinearPDF):
    """The density ``|Σ g_lm Y_l^m|²`` with ``Σ |g_lm|² = 1``, from the paper's fractions and phases.

    Every point of the parameter box is a density, so this shape can float in a fit. Its likelihood has local minima,
    and different parameters can give the same density: quote `coefficients`. For a shape that stays fixed, use
    `BackgroundModel`.

    Parameters
    ----------
    obs
        A space of (cos θ*, φ*).
    fractions
        Key l ≥ 1: of the weight in degrees from l − 1 up, the share in degrees from l up. Key (l, m) with m ≥ 1: of
        degree l's weight in orders from m − 1 up, the share in orders from m up. Zero if left out.
    splits
        Key (l, m) with m ≥ 1: of the weight in ±m, the share in +m. One half if left out.
    phases
        Key (l, m) with l ≥ 1: the phase of g_lm. Zero if left out.
    extended, norm, name, label
        As for every zfit PDF.
    """

    def __init__(
        self,
        obs: Obs,
        fractions: ByLabel[Real],
        splits: ByLabel[Real] | None = None,
        phases: ByLabel[Real] | None = None,
        *,
        extended: Extended = None,
        norm: Norm = None,
        name: str | None = None,
        label: str | None = None,
    ) -> None:
        space = as_space(obs)
        if space.n_obs != 2:
            raise ValueError(f"obs must have the two axes cos(theta*) and phi*, got {space.obs}.")
        given = {
            kind: {as_label(key): as_real(value, f"The {kind} {key}") for key, value in (values or {}).items()}
            for kind, values in zip(_DEFAULTS, (fractions, splits, phases), strict=True)
        }
        l_max = max((key[0] for values in given.values() for key in values), default=0)
        density = box_density(l_max)
        params: dict[str, Real] = {}
        for kind, labels in box_labels(l_max).items():
            for key, value in given[kind].items():
                if key not in labels:
                    raise ValueError(f"The key of a {kind} must be one of {labels}, got {key}.")
                if kind != "phase" and not 0 <= current(value) <= 1:
                    raise ValueError(f"The {kind} {key} must be in [0, 1], got {current(value)}.")
            params |= {key_of(kind, key): given[kind].get(key, _DEFAULTS[kind]) for key in labels}
        periodic = tuple(key for key in params if key.startswith("phase"))
        form = Form(density, periodic, tuple(key for key in params if key not in periodic))
        arguments = {f"{kind}s": values for kind, values in given.items()}
        super().__init__(space, form, params, arguments, extended=extended, norm=norm, name=name, label=label)

    @classmethod
    def floating(cls, obs: Obs, l_max: int, *, prefix: str = "shape", **keywords: Any) -> Self:
        """A PDF with a new floating parameter for every fraction and phase, starting near a flat density.

        The parameters are named like ``shape_phase_2_m1``; two such PDFs in one loss need different prefixes.
        """
        box_density(check_order(l_max))

        def parameter(kind: str, key: tuple[int, ...]) -> zfit.Parameter:
            name = key_of(f"{prefix}_{kind}", key)
            if kind == "phase":  # unequal phases, because equal ones are a saddle point
                return zfit.Parameter(name, np.sin(1 + 2 * key[0] + 3 * key[1]), -2 * np.pi, 2 * np.pi)
            return zfit.Parameter(name, 0.05 if key == (1,) else 0.5, 0, 1)

        for kind, keys in box_labels(l_max).items():
            keywords[f"{kind}s"] = {key: parameter(kind, key) for key in keys}
        return cls(obs=obs, **keywords)
