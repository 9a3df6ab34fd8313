"""Any decay, from its angular terms and their weights as plain functions."""

from __future__ import annotations

import contextlib
import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, cast

import numpy as np
from zfit.interface import ZfitParameter

from .._checks import warn
from .._typing import Value
from ..folding.names import SIGNAL_FRACTION, yield_key
from ..harmonics.basis import harmonic_basis
from ..harmonics.density import LinearDensity
from ..harmonics.expansion import Expansion, Terms, evaluate, expand
from ..harmonics.recording import Recording
from ..harmonics.tracing import record
from ..top.rate import Complex
from .aliases import Extended, Norm, Number, Obs, Real
from .form import Form
from .linear import LinearPDF, norm_box
from .parameters import as_complex, as_real, current, flatten, is_complex, variables_read_by
from .spaces import as_space, axes_of

#: A folded PDF keeps inputs of its own under these names, and under those that begin so.
_RESERVED, _RESERVED_PREFIXES = (SIGNAL_FRACTION, "total", "yield"), (yield_key(""), "nuisance_")


class AngularPDF(LinearPDF):
    """The density Σ_j weights_j(parameters) × terms_j(angles), as a paper prints it. It need not be normalised.

    Both functions are called only here. The terms are expanded exactly in harmonics, or refused. The arithmetic of the
    weights is recorded, so fits need no TensorFlow, and workers and files none of your code. Nothing keeps the density
    positive: see `negative_region`.

    Parameters
    ----------
    obs
        A space of angles with any names, in the order of `angular_space`, such as (cos θ, φ).
    terms
        A function that takes an array for each axis of ``obs`` and returns the list of terms, or a list with a function
        for each term. A term may be a number.
    weights
        A function that takes the parameters by name and returns the list of real weights. It may use arithmetic,
        complex numbers and NumPy's elementary functions, but cannot branch on a parameter.
    params
        Real or complex numbers or zfit parameters by name, or a list of zfit parameters under their own names.
    extended, norm, name, label
        As for every zfit PDF.

    Examples
    --------
    >>> import zfit
    >>> alpha = zfit.Parameter("alpha", 0.75, -1, 1)
    >>> pdf = AngularPDF("cos_theta", terms=lambda cos: [1, cos], weights=lambda alpha: [1, alpha], params=[alpha])
    >>> round(float(pdf.pdf([1.0])[0]), 4)
    0.875
    """

    def __init__(
        self,
        obs: Obs,
        terms: Terms | Expansion,
        weights: Callable[..., Sequence[Value]] | Recording,
        params: Mapping[str, Number] | Iterable[ZfitParameter],
        *,
        extended: Extended = None,
        norm: Norm = None,
        name: str | None = None,
        label: str | None = None,
    ) -> None:
        space, given = as_space(obs), _by_name(params)
        series = _expanded(terms, space.obs)
        recording = weights if isinstance(weights, Recording) else _recorded(weights, given)
        if len(series) != len(recording):
            raise ValueError(f"There must be a weight for each term, got {len(recording)} for {len(series)} terms.")
        inputs = _inputs_for(recording, given)
        phases = [key for key in inputs if recording.is_phase(key)]
        fractions = [key for key, value in inputs.items() if recording.is_fraction(key, *_limits(value))]
        form = Form(LinearDensity(series, recording), tuple(phases), tuple(fractions))
        arguments = {"terms": series, "weights": recording, "params": given}
        super().__init__(space, form, inputs, arguments, extended=extended, norm=norm, name=name, label=label)
        self._check_start()

    def _check_start(self) -> None:
        values = self._values()
        with np.errstate(all="ignore"):
            weights = self._density.weights(values, np)
        if not (is_finite := np.isfinite(weights)).all():
            i = is_finite.argmin()
            raise ValueError(f"weights[{i}] must be finite at the present values {values}, got {weights[i]}.")
        density = self._density.terms.combine(weights)
        if not (integral := density.integrate(*norm_box(self))) > 1e-12 * abs(density.coeffs).max():
            raise ValueError(
                f"The density must have a positive integral at the present values {values}, got {integral:.3g}. Is the "
                "constant term missing, or are all amplitudes zero?"
            )

    def copy(self, **override_parameters: Any) -> AngularPDF:
        """A PDF with the same terms, weights, yield, norm and label, except for the arguments or parameters given."""
        params = _by_name(override_parameters.pop("params", self._arguments["params"]))
        own = override_parameters.keys() & params.keys() - self._all_arguments().keys()
        params |= {key: override_parameters.pop(key) for key in own}
        return cast(AngularPDF, super().copy(params=params, **override_parameters))


def _by_name(params: Mapping[str, Number] | Iterable[ZfitParameter]) -> dict[str, Real | Complex]:
    if not isinstance(params, Mapping):
        is_many = isinstance(params, Iterable) and not isinstance(params, ZfitParameter)
        listed: list[ZfitParameter] = list(params) if is_many else [params]
        if not all(isinstance(parameter, ZfitParameter) for parameter in listed):
            raise TypeError(f"params must be a mapping by name, or a list of zfit parameters, got {params!r}.")
        params = {parameter.name: parameter for parameter in listed}
        if len(params) < len(listed):
            raise ValueError(f"The parameters must have different names, got {[each.name for each in listed]}.")
    for key in params:
        if not isinstance(key, str):
            raise TypeError(f"The keys of params must be the names of the arguments of weights, got {key!r}.")
        if key in _RESERVED or key.startswith(_RESERVED_PREFIXES):
            raise ValueError(
                f"The name {key!r} is kept for a DetectorFoldedPDF. Call that argument of weights otherwise."
            )
    given = {key: (as_complex if is_complex(value) else as_real)(value, key) for key, value in params.items()}
    parts = flatten({key: value for key, value in given.items() if isinstance(value, Complex)})
    if taken := sorted(parts.keys() & given.keys()):
        raise ValueError(f"The names {taken} are those of the parts of a complex parameter. Choose others.")
    return given


def _expanded(terms: Terms | Expansion, names: tuple[str, ...]) -> Expansion:
    n_angles = len(axes_of(len(names)))
    if isinstance(terms, Expansion):
        if terms.n_angles != n_angles:
            raise ValueError(
                f"obs must have the {terms.n_angles} angle(s) of the terms, got {names}. Pass other terms too, or use "
                "create_projection_pdf."
            )
        return terms
    if not (callable(terms) or isinstance(terms, list | tuple)):
        raise TypeError(f"terms must be a function of the angles, or a list of such, got {type(terms).__name__}.")
    functions = [terms] if callable(terms) else terms
    if any(isinstance(term, ZfitParameter) for term in functions):
        raise TypeError("terms cannot hold zfit parameters: those belong in weights.")
    for function in filter(callable, functions):
        _check_signature(function, f"terms must take one argument for each of the axes {names}", names, {})
    inside = harmonic_basis(n_angles, 0).upper * np.array([[0.3], [-0.6]])
    with np.errstate(all="ignore"):
        if read := _read_by(lambda: evaluate(terms, inside)):
            raise ValueError(f"terms reads the zfit parameters {read}, but only weights can depend on parameters.")
        return expand(terms, n_angles)


def _recorded(weights: Callable[..., Sequence[Value]], given: Mapping[str, Real | Complex]) -> Recording:
    if not callable(weights):
        raise TypeError(f"weights must be a function of the parameters, such as lambda a: [1, a], got {weights!r}.")
    _check_signature(weights, f"weights must take the params {list(given)} by name", (), given)
    values = {
        key: np.complex128(*map(current, value)) if isinstance(value, Complex) else np.float64(current(value))
        for key, value in given.items()
    }
    if read := _read_by(lambda: weights(**values)):
        raise ValueError(
            f"weights reads the zfit parameters {read} from outside, which would fix them at their present values. "
            "Make each an argument of weights, and list it in params."
        )
    recording = record(weights, values)
    unused = [key for key, value in given.items() if not any(map(recording.uses, flatten({key: value})))]
    warn([f"The weights do not depend on {', '.join(unused)}; is there a slip in the formula?"] if unused else [])
    return recording


def _check_signature(
    function: Callable[..., object], demand: str, by_position: Sequence[object], by_name: Mapping[str, object]
) -> None:
    try:
        signature = inspect.signature(function)
    except ValueError:  # as for some built-in functions
        return
    try:
        signature.bind(*by_position, **by_name)
    except TypeError as error:
        raise TypeError(f"{demand}, got a function of {signature}: {error}.") from None


def _read_by(call: Callable[[], object]) -> list[str]:
    """The names of the zfit parameters that a call reads. If it fails, the next call says why."""

    def quietly() -> None:
        with np.errstate(all="ignore"), contextlib.suppress(Exception):
            call()

    return sorted(parameter.name for parameter in variables_read_by(quietly))


def _inputs_for(recording: Recording, given: Mapping[str, Real | Complex]) -> dict[str, Real]:
    """The real inputs of a recording. A copy may have a real value where the original had a complex one."""
    is_split = {key: key not in recording.keys and not isinstance(value, Complex) for key, value in given.items()}
    inputs = flatten({key: Complex(value, 0.0) if is_split[key] else value for key, value in given.items()})
    if inputs.keys() != set(recording.keys):
        raise ValueError(
            f"params must give the real inputs {list(recording.keys)} that the weights were recorded for, got "
            f"{list(flatten(given))}. For other names, or a complex value in place of a real one, pass weights again."
        )
    return inputs


def _limits(value: Real) -> tuple[float, float]:
    lower, upper = (getattr(value, end, None) for end in ("lower", "upper"))
    return -np.inf if lower is None else float(lower), np.inf if upper is None else float(upper)
