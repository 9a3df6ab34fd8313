"""A linear density as a zfit PDF: its values, exact integrals, projections, samples and copies."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any, TypeGuard

import numpy as np
import tensorflow as tf
import zfit
from zfit.core.serialmixin import SerializableMixin
from zfit.interface import ZfitParameter
from zfit.util.exception import AnalyticIntegralNotImplemented, SpecificFunctionNotImplemented

from .._typing import BoolArray, Box, Fields, FloatArray, Value
from ..harmonics import coefficients
from ..harmonics.basis import Label, harmonic_basis
from ..harmonics.density import LinearDensity
from ..harmonics.sampling import NegativeRegion, Survey
from ..harmonics.series import Series
from ..top.rate import Complex
from . import upstream
from .aliases import Extended, Norm, Obs, ParameterValues, Real
from .form import Form
from .parameters import as_parameter, current
from .spaces import box_of, check_box, make_space
from .tensors import TENSORFLOW, CachedTerms, evaluate_terms

#: A subclass that overrides any of these has a density of its own.
_DENSITY_HOOKS = ("_unnormalized_pdf", "_pdf", "_log_pdf", "_ext_pdf", "_ext_log_pdf", "pdf", "log_pdf")


class LinearPDF(zfit.pdf.BasePDF, SerializableMixin):
    """What all PDFs of the package share. A subclass supplies a `Form` and its real parameters."""

    #: The class method that built the PDF, or None for the class itself.
    _constructor: str | None = None

    def __init__(
        self,
        obs: zfit.Space,
        form: Form,
        params: Mapping[str, Real],
        arguments: Fields,
        *,
        extended: Extended,
        norm: Norm,
        name: str | None,
        label: str | None,
    ) -> None:
        self._form, self._density, self._arguments = form, form.density, dict(arguments)
        self._given_label = label
        if extended is True:
            raise ValueError("extended must be the yield, as a number or a zfit parameter, got True.")
        name = name or type(self).__name__
        params, extended = {k: as_parameter(v, k) for k, v in params.items()}, as_parameter(extended, "yield")
        super().__init__(obs=obs, params=params, extended=extended, norm=norm, name=name, label=label)
        self._used = np.flatnonzero(used_terms(self) & form.density.terms.coeffs.any(axis=1))
        self._cached_terms = CachedTerms(form.density.terms[self._used])
        self._box(self.space)
        self._box(self.norm)

    def _box(self, space: zfit.Space) -> tuple[FloatArray, FloatArray]:
        return check_box(self._density.terms.basis.axes, self.obs, *box_of(space))

    def _values(self, params: ParameterValues = None) -> dict[str, float]:
        with upstream.using_params(self, params):
            return {key: current(parameter) for key, parameter in self.params.items()}

    def _combine(self, terms: tf.Tensor, params: Mapping[str, ZfitParameter]) -> tf.Tensor:
        return tf.linalg.matvec(terms, self._density.weights(params, TENSORFLOW), transpose_a=True)

    @zfit.supports()
    def _unnormalized_pdf(self, x: zfit.Data, params: Mapping[str, ZfitParameter]) -> tf.Tensor:
        terms = evaluate_terms(self._cached_terms, self._density.terms.basis.axes, len(self._used), x.value())
        return tf.matmul(tf.gather(self._density.weights(params, TENSORFLOW), self._used)[None], terms)[0]

    @zfit.supports()
    def _analytic_integrate(self, limits: zfit.Space, norm: Norm, params: Mapping[str, ZfitParameter]) -> tf.Tensor:
        if not has_own_density(self):
            raise AnalyticIntegralNotImplemented
        if limits.obs != self.obs:
            raise ValueError(
                f"limits must cover all of {self.obs}, got {limits.obs}. To integrate over some of them, use "
                "partial_integrate or create_projection_pdf."
            )
        terms, ends = self._density.terms, _limit_tensors(limits)
        lower, upper = map(tf.get_static_value, ends)
        if lower is None or upper is None:
            integrals = terms.integrate(ends[0], ends[1], TENSORFLOW)
        else:
            integrals = tf.constant(terms.integrate(*check_box(terms.basis.axes, self.obs, lower, upper)))
        return self._combine(integrals[:, None], params)

    @zfit.supports()
    def _partial_analytic_integrate(
        self, x: zfit.Data, limits: zfit.Space, norm: Norm, params: Mapping[str, ZfitParameter]
    ) -> tf.Tensor:
        if not has_own_density(self):
            raise AnalyticIntegralNotImplemented
        terms = self._density.terms
        kept = [name for name in self.obs if name not in limits.obs]
        if not kept or not set(kept) <= set(x.obs):
            raise ValueError(f"x must hold the rest of {self.obs} after integrating over {limits.obs}, got {x.obs}.")

        def marginal(angles: FloatArray, lower: FloatArray, upper: FloatArray) -> FloatArray:
            return integrate_out(self, limits.obs, lower, upper)(angles)

        axes = "".join(terms.basis.axes[self.obs.index(name)] for name in kept)
        points = tf.stack([x[name] for name in kept], axis=1)
        return self._combine(evaluate_terms(marginal, axes, len(terms), points, *_limit_tensors(limits)), params)

    @zfit.supports()
    def _sample(self, n: tf.Tensor, limits: zfit.Space, params: Mapping[str, ZfitParameter]) -> tf.Tensor:
        if not has_own_density(self):
            raise SpecificFunctionNotImplemented
        if limits.obs != self.obs:
            raise ValueError(f"limits must cover all of {self.obs}, got {limits.obs}.")

        def draw(
            size: np.ndarray, weights: FloatArray, seed: np.ndarray, lower: FloatArray, upper: FloatArray
        ) -> FloatArray:
            box = check_box(self._density.terms.basis.axes, self.obs, lower, upper)
            is_norm = np.array_equal(box, (self._survey.lower, self._survey.upper))
            survey = self._survey if is_norm else Survey(self._density.terms, *box)
            return survey.sampler(weights)(int(size.item()), np.random.default_rng(seed))

        seed = zfit.z.random.get_prng().uniform_full_int([4], tf.uint32)
        arguments = [n, self._density.weights(params, TENSORFLOW), seed, *_limit_tensors(limits)]
        return tf.ensure_shape(tf.numpy_function(draw, arguments, tf.float64), (None, self.n_obs))

    @cached_property
    def _survey(self) -> Survey:
        return Survey(self._density.terms, *self._box(self.norm))

    def coefficients(self, harmonics: str = "real", *, params: ParameterValues = None) -> dict[Label, Value]:
        """The coefficients of the normalised density, keyed by l, (l, m), (k, l, m) or (k, n, l, m).

        Parameters
        ----------
        harmonics
            ``"real"`` or ``"complex"``.
        params
            Values to use in place of the current ones, as in ``pdf``.
        """
        require_own_density(self, "written as coefficients")
        series = self._density.series(self._values(params))
        normalised = series.scale(1 / series.integrate(*self._box(self.norm)))
        return coefficients.to_mapping(self._as_harmonics(normalised), harmonics)

    def _as_harmonics(self, series: Series) -> Series:
        return series

    def negative_region(self, *, params: ParameterValues = None) -> NegativeRegion | None:
        """Where the density is negative and by how much (``minimum``, ``at``, ``integral``); None if it is nowhere."""
        require_own_density(self, "searched for a negative region")
        return self._survey.negative_region(self._density.weights(self._values(params), np))

    def create_projection_pdf(
        self,
        *,
        limits: Obs | None = None,
        obs: Obs | None = None,
        options: object = None,
        name: str | None = None,
        label: str | None = None,
        extended: Extended = None,
        norm: Norm = None,
    ) -> LinearPDF:
        """The exact projection on ``obs``, integrated over ``limits``. Either one is enough, as in zfit."""
        if not has_own_density(self):
            common = {"options": options, "name": name, "label": label, "extended": extended, "norm": norm}
            return super().create_projection_pdf(limits=limits, obs=obs, **common)
        if limits is None and obs is None:
            raise ValueError("Either limits or obs must be given, got neither.")
        kept, removed = (None if space is None else self._subspace(space) for space in (obs, limits))
        kept = self._complement(removed) if kept is None else kept
        removed = self._complement(kept) if removed is None else removed
        if sorted(kept.obs + removed.obs) != sorted(self.obs):
            raise ValueError(f"obs and limits must share out {self.obs}, got {kept.obs} and {removed.obs}.")
        if extended is None or extended is True:
            extended = self.get_yield()
        label = label or f"{self.label}_projon_{kept.obs[0]}"
        return ProjectedPDF(self, kept, removed, extended=extended, norm=norm, name=name, label=label)

    def _subspace(self, space: Obs) -> zfit.Space:
        space = space if isinstance(space, zfit.interface.ZfitSpace) else zfit.Space(space)
        if not set(space.obs) <= set(self.obs):
            raise ValueError(f"The axes must be among {self.obs}, got {space.obs}.")
        return (space if space.has_limits else self.space).with_obs([name for name in self.obs if name in space.obs])

    def _complement(self, space: zfit.Space) -> zfit.Space:
        if len(space.obs) == self.n_obs:
            raise ValueError(f"A projection must keep some of {self.obs} and integrate over the others, got all.")
        return self.space.with_obs([name for name in self.obs if name not in space.obs])

    def _all_arguments(self) -> Fields:
        """What the constructor needs to build this PDF again."""
        norm = None if self.norm == self.space else self.norm
        common = {"obs": self.space, "norm": norm, "name": self.name, "label": self._given_label}
        return self._arguments | common | {"extended": self.get_yield() if self.is_extended else False}

    def copy(self, **override_parameters: Any) -> LinearPDF:
        """A PDF with the same parameters, detector, yield, norm and label, except for the arguments given."""
        if "yield" in override_parameters:
            override_parameters["extended"] = override_parameters.pop("yield")
        constructor = getattr(type(self), self._constructor) if self._constructor else type(self)
        known = self._all_arguments()
        if unknown := set(override_parameters) - set(known):
            raise TypeError(f"copy takes the arguments {sorted(known)}, got {sorted(unknown)}.")
        return constructor(**known | override_parameters)

    def __getstate__(self) -> dict[str, object]:
        return {key: value for key, value in self.__dict__.items() if key != "_survey"}

    def __repr__(self) -> str:
        shown = {"obs": self.obs} | self._arguments | {"extended": self.get_yield()}
        shown.pop("calibrated_at", None)
        text = ", ".join(f"{key}={_describe(value)}" for key, value in shown.items() if value is not None)
        return f"{type(self).__name__}{f'.{self._constructor}' if self._constructor else ''}({text})"

    __str__ = __repr__


class ProjectedPDF(LinearPDF):
    """A PDF integrated over some of its angles."""

    def __init__(self, pdf: LinearPDF, obs: zfit.Space, limits: zfit.Space, **common: Any) -> None:
        density = LinearDensity(integrate_out(pdf, limits.obs, *box_of(limits)), pdf._density.weights)
        form = Form(density, pdf._form.phases, pdf._form.fractions, vector=pdf._form.vector)
        super().__init__(make_space(obs.obs, *box_of(obs)), form, pdf.params, {"pdf": pdf, "limits": limits}, **common)

    def _as_harmonics(self, series: Series) -> Series:
        if series.basis.axes not in ("c", "cp"):
            raise ValueError(f"Coefficients are defined for one cosine or a cosine with its azimuth, got {self.obs}.")
        return series.embed(harmonic_basis(series.n_angles, series.basis.degrees[0]))


def form_of(pdf: LinearPDF) -> Form:
    return pdf._form


def recipe_of(pdf: LinearPDF) -> tuple[str | None, Fields]:
    """The class method that made a PDF, if one did, and the arguments that make it again."""
    return pdf._constructor, pdf._all_arguments()


def unprojected(pdf: LinearPDF) -> tuple[LinearPDF, dict[str, tuple[float, float]]]:
    """The PDF behind any number of projections, and along each of its axes the range that they keep."""
    spaces = [pdf.norm]
    while isinstance(pdf, ProjectedPDF):
        spaces.append(pdf._arguments["limits"])
        pdf = pdf._arguments["pdf"]
    return pdf, {
        name: (low, high) for space in spaces for name, low, high in zip(space.obs, *box_of(space), strict=True)
    }


def norm_box(pdf: LinearPDF) -> Box:
    """The limits within which a PDF is normalised."""
    return pdf._box(pdf.norm)


def inputs_of(pdf: LinearPDF) -> dict[str, float]:
    """The present values of a PDF's ``params``."""
    return pdf._values()


def has_own_density(pdf: object) -> TypeGuard[LinearPDF]:
    """Whether this is a PDF of this package whose density is that of its `Form`, and not a subclass's."""
    return isinstance(pdf, LinearPDF) and all(
        getattr(type(pdf), name) is getattr(LinearPDF, name) for name in _DENSITY_HOOKS
    )


def require_own_density(pdf: LinearPDF, purpose: str) -> None:
    """Refuse a subclass whose density is no longer a multiple of its series."""
    if has_own_density(pdf):
        return
    lower, upper = box_of(pdf.space)
    points = np.random.default_rng(0).uniform(lower, upper, (12, len(lower)))
    ratios = np.asarray(pdf.pdf(points, norm=False)) / pdf._density.series(pdf._values())(points)
    if not np.allclose(ratios, ratios[0], rtol=1e-9, atol=0):
        raise TypeError(
            f"{type(pdf).__name__} changes the density of its parent class, so it is no series of harmonics and "
            f"cannot be {purpose}. Give the factor as an efficiency, or the new density as a SphericalHarmonicPDF."
        )


def used_terms(pdf: LinearPDF) -> BoolArray:
    """See `LinearDensity.used`."""
    is_constant = {key: isinstance(p, zfit.param.ConstantParameter) for key, p in pdf.params.items()}
    return pdf._density.used({key: current(p) if is_constant[key] else None for key, p in pdf.params.items()})


def integrate_out(pdf: LinearPDF, names: tuple[str, ...], lower: FloatArray, upper: FloatArray) -> Series:
    terms, positions = pdf._density.terms, [pdf.obs.index(name) for name in names]
    box = check_box("".join(terms.basis.axes[i] for i in positions), names, lower, upper)
    return terms.integrate_out(dict(zip(positions, zip(*box, strict=True), strict=True)))


def _limit_tensors(space: zfit.Space) -> list[tf.Tensor]:
    return [tf.reshape(tf.convert_to_tensor(limit, tf.float64), [-1]) for limit in space.v1.limits]


def _describe(value: object) -> str:
    if isinstance(value, ZfitParameter):
        return f"<{value.name}={current(value):.4g}>" if tf.executing_eagerly() else f"<{value.name}>"
    if isinstance(value, Mapping):
        shown = [f"{key}: {_describe(item)}" for key, item in list(value.items())[:8]]
        return "{" + ", ".join(shown + [f"… {len(value)} in all"] * (len(value) > 8)) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(_describe, value))}]"
    if isinstance(value, Complex):
        real, imag = map(_describe, value)
        return real if imag == "0" else f"{real} + i {imag}"
    return f"{value:.6g}" if isinstance(value, float) else repr(value)
