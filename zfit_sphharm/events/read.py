"""`read_events`; `read_slice`, which may find no events; and `check_events`, which finds faults before any is read."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Literal

from .._warnings import ReliabilityWarning
from .assembly import assemble
from .files import Files, open_file
from .memory import Memory
from .options import SumOption, TruthOption
from .request import Request, require_variation, survey
from .sample import Events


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
    nominal: str | None = None,
    variation: str | None = None,
    identity: Sequence[str] | None = None,
    n_angles: int = 3,
) -> Events:
    """Read TTrees, RNTuples, Parquet or LHE files, select events, and compute their helicity angles.

    The reconstructed event is ``{lep,bjet,specjet}_{pt,eta,phi,mass}``, ``met`` and ``met_phi``; its neutrino comes
    from `solve_neutrino`. The true event is ``true_{lep,nu,b,spec}_{pt,eta,phi,mass}``. The branches ``passed`` and
    ``weight`` are used if present. The reconstructed branches of failing events may hold anything.

    An LHE file has true events only, one for each leptonic top decay, with ``lep_charge`` and ``weight``. Without a
    spectator, as in top pairs, its one angle is cos θ*.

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
        stored angle (``phi``, ``cos_theta``, ``cos_theta_star``, ``phi_star``, and the same after ``true_``). One
        mapping serves data and simulation: the truth, the flag and the weight may be absent from data.
    weight
        The whole weight of an event: an expression, None for the standard branch if present, or False for none.
    unit
        ``"GeV"`` or ``"MeV"``.
    truth
        True requires the true event, False skips it, and None reads it if present. A mapping requires it too, and may
        give its own ``tree``, the branches to ``match`` that by, the generator's ``weight`` without scale factors,
        and ``regions``: name → an expression of the truth's tree, which chooses the generated events of that region.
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
    nominal, variation
        ``%SYS%`` in an expression or in the name of a branch, tree or file stands for the `variation`, and for the
        `nominal` if there is no variation or no such branch, tree or file.
    identity
        Branches of whole numbers that together identify an event, for `Events.keys`. By default, those that the
        truth is matched by.
    n_angles
        3 for (cos θ, cos θ*, φ*), or 4 to have φ before them. Only then are ``phi`` and ``true_phi`` read, which stored
        angles must include.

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
        or flags, if passing events have no truth entry, if events are read twice, if a coordinate could be another
        branch, if coordinates or angles look exchanged or folded, or if LHE events have no leptonic top decay.
    """
    request = Request.of(
        files,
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
        nominal=nominal,
        variation=variation,
        identity=identity,
        n_angles=n_angles,
    )
    return _read(request, progress, is_slice=False)


def read_slice(files: Files, *, progress: bool = False, **options: object) -> Events:
    """Read one of several slices of a sample, with the arguments of `read_events`.

    Only the whole sample must have passing events and a positive sum of weights, which `check_usable` tells once the
    slices are joined. The generated events of a slice count even if none of them passes.
    """
    return _read(Request.of(files, **with_defaults(options)), progress, is_slice=True)


def _read(request: Request, progress: bool, *, is_slice: bool) -> Events:
    if request.options.naming.is_varied:
        require_variation(request, survey(request, open_file, may_be_empty=is_slice), open_file)
    reading = assemble(request, open_file, Memory(is_recording=False), progress, is_slice=is_slice)
    for doubt in reading.doubts:
        warnings.warn(doubt, ReliabilityWarning, stacklevel=3)
    return reading.events


def check_events(files: Files, *, is_slice: bool = False, **options: object) -> None:
    """Raise what `read_events` would for these arguments, as far as that shows without reading an event.

    It opens every file, and checks the options, the trees, and the names and types of all branches. It gives no
    warnings. With `is_slice` it stands for `read_slice`. An LHE file has no index, and is parsed.

    Raises
    ------
    OptionError
        If one option is at fault.
    OSError, ValueError
        If a file cannot be opened, or the files do not make one sample.
    """
    request = Request.of(files, **with_defaults(options))
    require_variation(request, survey(request, open_file, may_be_empty=is_slice), open_file)


def with_defaults(options: Mapping[str, object]) -> dict[str, Any]:
    """Some options of `read_events`, and its defaults for the rest."""
    call = inspect.signature(read_events).bind(None, **options)
    call.apply_defaults()
    return {key: value for key, value in call.kwargs.items() if key != "progress"}
