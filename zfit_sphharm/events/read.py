"""`read_events`; `read_slice`, which may find no events; and `check_events`, which finds faults before any is read."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Literal, TypeAlias

from .._checks import as_flags, as_weights
from .._warnings import ReliabilityWarning
from .crosschecks import Outline, compare_files, review_events
from .errors import OptionError, summarise
from .files import File, Files, find_files, identify, open_file
from .normalisation import common_factor, stored_sum
from .options import Options, SumOption, TruthOption, check_options
from .parts import read_part
from .plan import FilePlan, plan_file
from .sample import Events, join, rescale
from .scan import scan_tree

#: The path of each file, and the name of its tree if that was given.
Sources: TypeAlias = Sequence[tuple[str, str | None]]


def read_events(
    files: Files,
    *,
    tree: str | None = None,
    branches: Mapping[str, str | float] | None = None,
    weight: str | Literal[False] | None = None,
    unit: str = "GeV",
    truth: TruthOption = None,
    step_size: int = 500_000,
    progress: bool = False,
    cut: str | None = None,
    regions: Mapping[str, str] | None = None,
    cross_section: float | str | None = None,
    luminosity: float | None = None,
    sum_of_weights: SumOption = None,
    m_w: float | None = None,
    m_top: float | None = None,
) -> Events:
    """Read TTrees, RNTuples or Parquet files, select events, and compute their helicity angles.

    The reconstructed event is ``{lep,bjet,specjet}_{pt,eta,phi,mass}``, ``met`` and ``met_phi``; its neutrino comes
    from `solve_neutrino`. The true event is ``true_{lep,nu,b,spec}_{pt,eta,phi,mass}``. The branches ``passed`` and
    ``weight`` are used if present. The reconstructed branches of failing events may hold anything.

    An expression is a formula of branches in ROOT's spelling or Python's, such as ``"nJet >= 2 && Jet_pt[1] > 30"``.

    Parameters
    ----------
    files
        A path, a pattern such as ``"mc_*.root"``, or several of them. Each may end in ``:dir/tree``, or they may be
        the keys of a mapping to their trees.
    tree
        The tree in files that name none. It can be left out if there is only one.
    branches
        Standard name → your name or expression. A key is an object (``{"lep": "Muon[0]"}`` reads ``Muon_pt[0]`` and so
        on), a single value (``lep_pt``, ``lep_px``, ``lep_E``, ``met``, ``met_px``, ``passed``, ``weight``), or a
        stored angle (``cos_theta``, ``cos_theta_star``, ``phi_star``, and the same after ``true_``). One mapping serves
        data and simulation: the truth, the flag and the weight may be absent from data.
    weight
        The whole weight of an event: an expression, None for the standard branch if present, or False for none.
    unit
        ``"GeV"`` or ``"MeV"``.
    truth
        True requires the true event, False skips it, and None reads it if present. A mapping requires it too, and may
        give its own ``tree``, the branches to ``match`` that by, and the generator's ``weight`` without scale factors.
    step_size
        How many entries of the branches are in memory at once.
    progress
        Show a progress bar for each file.
    cut
        An expression that an event must meet to pass, as well as the flag.
    regions
        Name → expression. They divide the passing events, and must not overlap.
    cross_section, luminosity
        With these, every weight is multiplied by ``cross_section * luminosity / sum_of_weights``. The cross-section is
        a number or an expression.
    sum_of_weights
        The sum over all generated events: a number, an expression, or ``{"tree": ..., "branch": ...}`` or
        ``{"histogram": ..., "bin": ...}`` to add up over the files. By default it is that of the truth tree.
    m_w, m_top
        The masses that the neutrino solver assumes, in GeV whatever the `unit`. By default 80.385 and 172.5.

    Returns
    -------
    events
        One slice of a sample. `Events.concatenate` joins slices that have different cross-sections.

    Raises
    ------
    OSError
        If a file is missing, damaged, or in another format.
    ValueError
        If its content cannot be used. No event is ever dropped instead.

    Warns
    -----
    ReliabilityWarning
        If a branch looks like a weight, a pass flag or a cross-section but is not used, if only some files have weights
        or flags, if passing events have no truth entry, or if the true lepton and neutrino look exchanged.
    """
    options = check_options(
        tree=tree,
        branches=branches,
        weight=weight,
        unit=unit,
        truth=truth,
        step_size=step_size,
        cut=cut,
        regions=regions,
        cross_section=cross_section,
        luminosity=luminosity,
        sum_of_weights=sum_of_weights,
        m_w=m_w,
        m_top=m_top,
    )
    return _read(find_files(files, tree), options, progress, is_slice=False)


def read_slice(files: Files, *, progress: bool = False, **options: object) -> Events:
    """Read one of several slices of a sample, with the arguments of `read_events`.

    Only the whole sample must have passing events and a positive sum of weights, which `check_usable` tells once the
    slices are joined. The generated events of a slice count even if none of them passes.
    """
    return _read(*_parse(files, options), progress, is_slice=True)


def _read(sources: Sources, options: Options, progress: bool, *, is_slice: bool) -> Events:
    outlines, parts, stored = [], [], {}
    for file, plan in _plans(sources, options):
        outlines.append(Outline.of(plan))
        stored[identify(file.path)] = stored_sum(file, options.normalisation, options.step_size)
        parts.append(read_part(plan, options, progress))
    doubts = compare_files(outlines, may_be_empty=is_slice)

    events = join([part.events for part in parts])
    _check_matched(events)
    if not is_slice:
        check_usable(events)
    elif not events.passed.any():
        doubts.append(f"{summarise(events.files)}: no event of this slice passes, so it adds nothing to the yield")
    cross_sections = {value for part in parts for value in part.cross_sections}
    if options.normalisation and len(events.weights):
        generated = sum(part.generated for part in parts)
        totals = {"stored": sum(stored.values()), "generated": generated}
        events = rescale(events, common_factor(options.normalisation, cross_sections=cross_sections, **totals))

    n_exchanged = sum(part.n_exchanged for part in parts)
    for doubt in doubts + review_events(events, n_exchanged, () if options.normalisation else cross_sections):
        warnings.warn(doubt, ReliabilityWarning, stacklevel=3)
    return events


def check_events(files: Files, *, is_slice: bool = False, **options: object) -> None:
    """Raise what `read_events` would for these arguments, as far as that shows without reading an event.

    It opens every file, and checks the options, the trees, and the names and types of all branches. It gives no
    warnings. With `is_slice` it stands for `read_slice`.

    Raises
    ------
    OptionError
        If one option is at fault.
    OSError, ValueError
        If a file cannot be opened, or the files do not make one sample.
    """
    sources, checked = _parse(files, options)
    outlines = []
    for file, plan in _plans(sources, checked):
        outlines.append(Outline.of(plan))
        stored_sum(file, checked.normalisation, step_size=0)
        for each in plan.trees:
            scan_tree(each, checked, step_size=0, advance=lambda _: None)
    compare_files(outlines, may_be_empty=is_slice)


def check_usable(events: Events) -> None:
    """A single file or slice may be empty or have no passing event, but not all of them."""
    label = summarise(events.files)
    as_flags(events.passed, len(events.passed), f"{label}: the selection")
    weights = events.reco_weights if events.true is None else events.weights
    as_weights(weights, len(weights), f"{label}: the weights")


def _parse(files: Files, options: Mapping[str, object]) -> tuple[Sources, Options]:
    """Some arguments of `read_events`, checked and with its defaults for the rest."""
    call = inspect.signature(read_events).bind(files, **options)
    call.apply_defaults()
    checked = check_options(**{key: value for key, value in call.kwargs.items() if key != "progress"})
    return find_files(files, call.kwargs["tree"]), checked


def _plans(sources: Sources, options: Options) -> Iterator[tuple[File, FilePlan]]:
    """Each file with its plan. It stays open until the next one is asked for."""
    for path, name in sources:
        with open_file(path) as file:
            yield file, plan_file(file, name, options)


def _check_matched(events: Events) -> None:
    if events.unmatched and not events.passed.any():
        raise OptionError(
            f"{summarise(events.files)}: the truth tree must hold the reconstructed events, got a match for none of "
            f"the {len(events.unmatched.passed)} passing ones",
            ("truth", "match"),
        )
