"""Every analysis of one model at once."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING

import numpy as np

from jaxepi.analysis import frozen
from jaxepi.analysis.bifurcation.diagram import bifurcate, checked_range
from jaxepi.analysis.bifurcation.results import Bifurcations
from jaxepi.analysis.equilibrium.steady_states import Equilibria, equilibria_of
from jaxepi.analysis.reproduction.branching import MajorOutbreak, major_outbreak_of
from jaxepi.analysis.reproduction.effective import effective_numbers
from jaxepi.analysis.reproduction.final_size import FinalSize, final_size_of
from jaxepi.analysis.reproduction.sensitivity import R0Curve, Threshold
from jaxepi.analysis.reproduction.strains import Strains, strains_of
from jaxepi.analysis.reproduction.transmission import (
    NextGeneration,
    next_generation_of,
)
from jaxepi.analysis.stability import checks
from jaxepi.analysis.stability.checks import Check
from jaxepi.analysis.stability.lyapunov import Lyapunov, lyapunov_of
from jaxepi.analysis.symbolic.closed_forms import Formulas, checked_seconds, deriving
from jaxepi.analysis.system import Autonomous, Findings, prepare
from jaxepi.core import events, inputs
from jaxepi.core.display import shown_by
from jaxepi.core.errors import InputError, JaxepiError, warn
from jaxepi.core.model import Model

if TYPE_CHECKING:
    from jaxepi.core.host.files import PathLike

# Larger arrays, such as contact matrices, would bury the other parameters.
_MOST_NUMBERS = 9
# A disease-free population that is this many times larger or smaller than the start gets a note.
_OTHER_SIZE = 1.5


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Analysis(Findings):
    """The results of the functions of `je.analysis`, each under that function's name.

    Where R0 is not defined, the parts that rest on it are None or empty, and `notes` say why.
    `effective_r` is the effective reproduction number at the start. `periodic_r0` is None unless
    the rates change and repeat, `strains` unless there are several, and `final_size` unless the
    rates are constant and the population is closed, with no births or waning.
    `major_outbreak` is None where cases do not act alone even while they are few.
    """

    model: Model
    r0: float | None
    effective_r: float | None
    next_generation_matrix: NextGeneration | None
    elasticities: dict[str, float]
    thresholds: dict[str, Threshold]
    equilibria: Equilibria
    lyapunov: Lyapunov | None
    positivity: Check
    boundedness: Check
    dulac: Check
    formulas: Formulas
    bifurcations: Bifurcations | None
    notes: tuple[str, ...]
    _init: inputs.Init
    periodic_r0: float | None = None
    strains: Strains | None = None
    final_size: FinalSize | None = None
    # The period, if the periodic R0 is a threshold.
    _period: float | None = None
    major_outbreak: MajorOutbreak | None = None

    def save(self, path: PathLike, *, until: float | None = None, overwrite: bool = False) -> None:
        """Write the report: one HTML page that needs no network.

        Its time series last for `until`. A file at `path` is replaced only with `overwrite`.
        """
        shown_by("page", "save_report")(self, path, until, overwrite)


def analyze(
    model: Model,
    init: inputs.Init,
    *,
    vary: Mapping[str, Sequence[float]] | None = None,
    proportions: bool = False,
    time_limit: float = 10.0,
    t: float | None = None,
) -> Analysis:
    """R0, the chance of an outbreak, equilibria and their stability, global checks and formulas.

    - `model`, `init`: the model, and a start that fixes the totals which it conserves.
    - `vary`: a range such as `{"beta": (0.1, 2)}`, to follow the bifurcations across it too.
    - `proportions`: find the equilibria, cycles and bifurcations of the shares y/N.
    - `time_limit`: the seconds allowed for formulas; 0 skips them.
    - `t`: the time at which rates that change are held. If it is not given: 0, with a warning.
    """
    model = inputs.with_arrays(model)
    seconds, counts = checked_seconds(time_limit), prepare(model, init, t=t, pulses=True)
    t = counts.field.t
    if vary is not None:
        checked_range(model, vary)
        events.refuse(model, "A diagram of equilibria")
    if events.pulses(model):
        warn(frozen.WITHOUT_PULSES)
    system = prepare(model, init, t=t, proportions=True, pulses=True) if proportions else counts
    curve, notes = None, list(frozen.notes(counts.held_at))
    # The search runs while R0 compiles, and SymPy in its own process while the rest is checked.
    with ThreadPoolExecutor(1) as pool:
        searching = pool.submit(equilibria_of, system)
        try:
            curve = R0Curve(model, init, t, pulses=True)
        except JaxepiError as error:
            notes.append(f"No R0. {error}")
            warn(notes[-1])
    with deriving(counts, curve and curve.found, seconds) as finish:
        found = searching.result()
        in_counts = equilibria_of(counts) if proportions else found
        generation = effective = lyapunov = strains = final = periodic = period = outbreak = None
        if counts.held_at is not None and model.infected:
            periodic, period = _periodic(model, init, notes)
        elasticities, thresholds = {}, {}
        if curve is not None:
            generation = next_generation_of(curve)
            effective = float(effective_numbers(model, np.array([curve.t]), curve.y0[None])[0])
            listed = curve.parameters(_MOST_NUMBERS)
            elasticities = {path: curve.elasticity(path) for path in listed}
            thresholds = {path: curve.threshold(path) for path in listed}
            lyapunov = lyapunov_of(counts, generation, in_counts._ys)
            outbreak = _major_outbreak(curve, notes)
            strains = strains_of(generation, in_counts)
            is_closed = in_counts.conserved and all(e.dimension for e in in_counts)
            if is_closed and counts.held_at is None and counts.y0[counts.infected].any():
                final = final_size_of(counts)
            notes += [*generation.doubts, *_resized(counts, generation._y)]
            if generation.r0 > 1 and not proportions and _has_free_size(found):
                notes.append(
                    "The population has no size to settle at, so an endemic state may exist only "
                    "in proportions. Try --proportions (proportions=True in Python)."
                )
        followed = bifurcate(model, init, vary, proportions=proportions, t=t) if vary else None
        return Analysis(
            model,
            generation.r0 if generation else None,
            effective,
            generation,
            elasticities,
            thresholds,
            found,
            lyapunov,
            checks.positivity_of(counts),
            checks.boundedness_of(counts, in_counts._ys),
            checks.dulac_of(system, found._ys),
            bifurcations=followed,
            formulas=finish(),
            notes=tuple(notes),
            _init=dict(init),
            periodic_r0=periodic,
            strains=strains if strains and len(strains.r0) > 1 else None,
            final_size=final,
            _period=period,
            major_outbreak=outbreak,
        )


def _major_outbreak(curve: R0Curve, notes: list[str]) -> MajorOutbreak | None:
    try:
        return major_outbreak_of(curve)
    except JaxepiError as error:
        notes.append(f"No chance of a major outbreak. {error}")
        return None


def _periodic(
    model: Model, init: inputs.Init, notes: list[str]
) -> tuple[float | None, float | None]:
    """The periodic R0 and the period, where there are any. What goes wrong is added to `notes`."""
    from jaxepi.analysis.periodic import forcing, reproduction

    try:
        if not forcing.known_period(model) > 0:
            raise InputError(forcing.not_periodic(model))
        found = reproduction.checked(model, inputs.initial_state(model, init))
    except JaxepiError as error:
        notes.append(f"No periodic R0. {error}")
        return None, None
    notes += [reproduction.IMPORTED] * bool(found.imported)
    return float(found.value), None if found.imported else float(found.period)


def _resized(system: Autonomous, free: np.ndarray) -> list[str]:
    """A note for each population whose size at the disease-free state is far from its start."""
    notes = []
    for members in system.populations:
        people = members * system.field.people
        start, settled = people @ system.y0, people @ free
        if max(start, settled) > _OTHER_SIZE * min(start, settled):
            total = system.in_words(people)
            notes.append(
                f"R0 is for the disease-free state, where the population {total} is {settled:.6g}. "
                f"It starts at {start:.6g}, so R0 may say little about an outbreak from this start."
            )
    return notes[:3]


def _has_free_size(found: Equilibria) -> bool:
    """Whether no total is conserved and no equilibrium pins the population's size."""
    return not found.conserved and all(e.dimension or not e._y.any() for e in found)
