"""A series of harmonics as a PDF."""

from __future__ import annotations

from collections.abc import Mapping

from zfit.interface import ZfitParameter

from .._typing import ByLabel
from ..harmonics.basis import Label
from ..harmonics.box import key_of
from ..harmonics.coefficients import as_label, basis_for, from_mapping, is_complex_basis, mirror
from ..harmonics.density import Coefficients, LinearDensity
from ..harmonics.series import Series
from ..top.rate import Complex
from .aliases import Extended, Norm, Number, Obs, Real
from .form import Form
from .linear import LinearPDF
from .parameters import as_complex, as_real, current, flatten, is_complex
from .spaces import as_space, axes_of


class SphericalHarmonicPDF(LinearPDF):
    """The density Σ c_lm Y_lm(θ, φ), per d(cos θ) dφ.

    With one axis the functions are the orthonormal Legendre polynomials √(l + ½) P_l, with three the M-functions, and
    with four the Wigner functions. Nothing keeps the sum positive: see `negative_region` and `PositiveHarmonicPDF`.

    Parameters
    ----------
    obs
        A space of one to four angles, in the order of `angular_space`.
    coeffs
        Numbers or zfit parameters, keyed by l, (l, m), (k, l, m) or (k, n, l, m). If the constant term is left out,
        it is the one that normalises the density: 1/√(4π) on the sphere.
    harmonics
        ``"real"`` or ``"complex"``; by default complex if any coefficient is. The density is real, so the complex
        coefficient of −m follows from that of m and is best left out.
    extended, norm, name, label
        As for every zfit PDF.

    Examples
    --------
    >>> pdf = SphericalHarmonicPDF(obs=["cos_theta", "phi"], coeffs={(1, 0): 0.1})
    >>> round(float(pdf.pdf([[1.0, 0.0]])[0]), 4)
    0.1284
    """

    def __init__(
        self,
        obs: Obs,
        coeffs: ByLabel[Number],
        *,
        harmonics: str | None = None,
        extended: Extended = None,
        norm: Norm = None,
        name: str | None = None,
        label: str | None = None,
    ) -> None:
        space = as_space(obs)
        if not isinstance(coeffs, Mapping):
            raise TypeError(f"coeffs must be a mapping such as {{(1, 0): 0.1}}, got {type(coeffs).__name__}.")
        basis = basis_for(coeffs, len(axes_of(space.n_obs)))
        has_complex = any(map(is_complex, coeffs.values()))
        harmonics = "complex" if is_complex_basis(harmonics, [1j] * has_complex) else "real"
        if has_complex and harmonics == "real":
            raise ValueError("The coefficients of real harmonics must be real: pass harmonics='complex' for Y_l^m.")
        convert = as_complex if harmonics == "complex" else as_real
        given = {as_label(key): convert(value, f"The coefficient of {key}") for key, value in coeffs.items()}
        density, params = _linear_density({basis.labels[0]: basis.volume**-0.5} | given, harmonics)
        for key in given:
            if harmonics == "complex" and key == mirror(key):
                given[key] = Complex(given[key].real, 0.0)
        arguments = {"coeffs": given, "harmonics": harmonics}
        super().__init__(space, Form(density), params, arguments, extended=extended, norm=norm, name=name, label=label)


def _linear_density(given: Mapping[Label, Real | Complex], harmonics: str) -> tuple[LinearDensity, dict[str, Real]]:
    """One term for each parameter, and one for all plain numbers together."""
    now = {label: complex(*map(current, v)) if isinstance(v, Complex) else current(v) for label, v in given.items()}
    fixed = from_mapping(now, harmonics)
    if not fixed.coeffs[0] > 0:
        raise ValueError(f"The constant coefficient must be positive, got {fixed.coeffs[0]}.")
    terms, params = [], {}
    for label, value in given.items():
        for (key, part), unit in zip(flatten({key_of("c", label): value}).items(), (1, 1j), strict=False):
            if isinstance(part, ZfitParameter) and not (unit == 1j and label == mirror(label)):
                # Given alone, a complex coefficient brings its mirror image along; given with it, each brings half.
                is_half = harmonics == "complex" and label != mirror(label) and mirror(label) in given
                terms.append(from_mapping({label: unit}, harmonics).scale(0.5 if is_half else 1.0))
                params[key] = part
                fixed = fixed - terms[-1].scale(current(part))
    return LinearDensity(Series.stack([fixed, *terms]), Coefficients(tuple(params))), params
