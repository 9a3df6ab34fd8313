"""The factor cross-section × luminosity / sum of weights, and the sums that files keep for it."""

from __future__ import annotations

from collections.abc import Collection

from .chunks import chunks_of
from .errors import OptionError, located
from .files import File
from .formulas import formula
from .options import Normalisation, SumInHistogram, SumInTree


def stored_sum(file: File, normalisation: Normalisation | None, step_size: int) -> float:
    """What one file adds to the sum of weights, if that is kept in a tree or a histogram."""
    match normalisation and normalisation.sum_of_weights:
        case SumInTree(name, branch):
            tree = file.tree(name, ("sum_of_weights", "tree"))
            with located(tree.label):
                summand = formula(branch, ("sum_of_weights", "branch"), tree).require(tree)
                return float(sum(chunk.factor(summand).sum() for chunk in chunks_of(tree, [summand], step_size)))
        case SumInHistogram(name, number):
            contents = file.histogram(name, ("sum_of_weights", "histogram"))
            if number > len(contents):
                message = f"{file.path}: the bin of {name} must be from 1 to {len(contents)}, got {number}"
                raise OptionError(message, ("sum_of_weights", "bin"))
            return float(contents[number - 1])
    return 0.0


def common_factor(
    normalisation: Normalisation, *, stored: float, generated: float, cross_sections: Collection[float]
) -> float:
    """The part of the factor that all events share. Expressions have been applied event by event.

    Parameters
    ----------
    stored, generated
        The sums over all files of `stored_sum` and of the weights in the truth tree.
    cross_sections
        The values that an expression for the cross-section took.
    """
    cross_section, luminosity, source = normalisation
    if isinstance(source, str):
        total = 1.0
    elif len(cross_sections) > 1:
        raise OptionError(
            f"cross_section must be the same in all events that share a sum of weights, got {min(cross_sections):g} "
            f"to {max(cross_sections):g}; read each slice on its own, and join them with Events.concatenate",
            ("cross_section",),
        )
    else:
        total = generated if source is None else source if isinstance(source, float) else stored
    if not 0 < total < float("inf"):
        raise OptionError(f"sum_of_weights must be positive, got {total:g}", ("sum_of_weights",))
    return (1.0 if isinstance(cross_section, str) else cross_section) * luminosity / total
