"""What a PDF of this package is made of, for the layers that evaluate it without TensorFlow."""

from __future__ import annotations

from dataclasses import dataclass, replace

from ..folding.assembly import mixture_of
from ..folding.mixture import Mixture
from ..folding.region import Region
from ..harmonics.density import LinearDensity


@dataclass(frozen=True, eq=False)
class Form:
    """A PDF without zfit. Its formulae take the PDF's ``params``, by their keys.

    Attributes
    ----------
    density
        The density in the PDF's own angles, not normalised.
    phases, fractions
        The keys of the inputs that are periodic, and of those in [0, 1] whose square roots enter.
    in_all_angles
        The density in all the angles that a detector may depend on, if those are more than its own.
    region, mixture
        For a folded PDF, and for a component of one: the whole region, and the mixture made of it.
    component
        The name of the one component that the PDF is, or None if it is all of them.
    vector
        The keys of the inputs that together have a length of one at most.
    """

    density: LinearDensity
    phases: tuple[str, ...] = ()
    fractions: tuple[str, ...] = ()
    in_all_angles: LinearDensity | None = None
    region: Region | None = None
    mixture: Mixture | None = None
    component: str | None = None
    vector: tuple[str, ...] = ()

    @property
    def true(self) -> LinearDensity:
        """What a detector acts on."""
        return self.in_all_angles or self.density

    def folded(self, region: Region) -> Form:
        """The form of a PDF with these inputs in a region."""
        mixture = mixture_of(region)
        return Form(mixture.density(), self.phases, self.fractions, None, region, mixture, vector=self.vector)

    def of_component(self, name: str) -> Form:
        assert self.mixture is not None
        component = self.mixture.components[name]
        return replace(self, density=LinearDensity(component.terms, component), component=name)
