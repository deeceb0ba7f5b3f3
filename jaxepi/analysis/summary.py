"""Every analysis of one model at once."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING

import numpy as np

from jaxepi.analysis import frozen, graph
from jaxepi.analysis.bifurcation.diagram import Bifurcations, bifurcate, checked_range
from jaxepi.core.conserved import in_words
from jaxepi.analysis.equilibrium.steady_states import Equilibria, equilibria_of
from jaxepi.analysis.reproduction.effective import effective_numbers
from jaxepi.analysis.reproduction.sensitivity import Response, Threshold
from jaxepi.analysis.reproduction.transmission import (
    NextGeneration,
    next_generation_of,
)
from jaxepi.analysis.stability import checks
from jaxepi.analysis.stability.checks import Check
from jaxepi.analysis.stability.lyapunov import Lyapunov, lyapunov_of
from jaxepi.analysis.symbolic.closed_forms import Formulas, checked_seconds, deriving
from jaxepi.analysis.system import System, prepare
from jaxepi.core import inputs
from jaxepi.core.display import shown_by
from jaxepi.core.errors import JaxepiError, warn
from jaxepi.core.model import Model

if TYPE_CHECKING:
    from jaxepi.core.host.files import PathLike

# Larger arrays, such as contact matrices, would bury the other parameters.
_MOST_NUMBERS = 9
# A disease-free population that is this many times larger or smaller than the start gets a note.
_OTHER_SIZE = 1.5


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Analysis:
    """The results of the functions of `je.analysis`, each under that function's name.

    Where R0 is not defined, the parts that rest on it are None or empty, and `notes` say why.
    `effective_r` is the effective reproduction number at the start.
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

    def __repr__(self) -> str:
        return shown_by("findings", "as_text")(self)

    def _repr_html_(self) -> str:
        return shown_by("findings", "as_html")(self)

    def save(self, path: PathLike, *, until: float | None = None, overwrite: bool = False) -> None:
        """Write the report: one HTML page that needs no network. Its time series end at `until`."""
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
    """R0 and its parts, equilibria and their stability, global checks and formulas.

    - `vary`: a range such as `{"beta": (0.1, 2)}`, to follow the bifurcations across it too.
    - `proportions`: find the equilibria, cycles and bifurcations of the shares y/N.
    - `time_limit`: the seconds allowed for formulas; 0 skips them.
    - `t`: the time at which rates that change are held. If it is not given: 0, with a warning.
    """
    model = inputs.with_arrays(model)
    seconds, counts = checked_seconds(time_limit), prepare(model, init, t=t)
    t = counts.field.t
    if vary is not None:
        checked_range(model, vary)
    system = prepare(model, init, t=t, proportions=True) if proportions else counts
    response, notes = None, [] if counts.held_at is None else [frozen.note(t)]
    # The search runs while R0 compiles, and SymPy in its own process while the rest is checked.
    with ThreadPoolExecutor(1) as pool:
        searching = pool.submit(equilibria_of, system)
        try:
            response = Response(model, init, t)
        except JaxepiError as error:
            notes.append(f"No R0. {error}")
            warn(notes[-1])
    with deriving(counts, response and response.found, seconds) as finish:
        found = searching.result()
        states = checks.states_of(found)
        in_counts = checks.states_of(equilibria_of(counts)) if proportions else states
        generation = effective = lyapunov = None
        elasticities, thresholds = {}, {}
        if response is not None:
            generation = next_generation_of(response)
            effective = float(
                effective_numbers(model, np.array([response.t]), response.y0[None])[0]
            )
            listed = response.parameters(_MOST_NUMBERS)
            elasticities = {path: response.elasticity(path) for path in listed}
            thresholds = {path: response.threshold(path) for path in listed}
            lyapunov = lyapunov_of(counts, generation, in_counts)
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
            checks.boundedness_of(counts, in_counts),
            checks.dulac_of(system, states),
            bifurcations=followed,
            formulas=finish(),
            notes=tuple(notes),
            _init=dict(init),
        )


def _resized(system: System, free: np.ndarray) -> list[str]:
    """A note for each population whose size at the disease-free state is far from its start."""
    notes = []
    for members in graph.populations(system.field.stoichiometry):
        people = members * system.field.people * ~system.counters
        start, settled = people @ system.y0, people @ free
        if max(start, settled) > _OTHER_SIZE * min(start, settled):
            total = in_words(people, system.names)
            notes.append(
                f"R0 is for the disease-free state, where the population {total} is {settled:.6g}. "
                f"It starts at {start:.6g}, so R0 may say little about an outbreak from this start."
            )
    return notes[:3]


def _has_free_size(found: Equilibria) -> bool:
    """Whether no total is conserved and no equilibrium pins the population's size."""
    return not found.conserved and all(e.dimension or not e._y.any() for e in found)
