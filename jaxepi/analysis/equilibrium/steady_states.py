"""Equilibria and their local stability."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxepi.analysis.equilibrium.faces import invariant_faces
from jaxepi.analysis.equilibrium.multistart import Root, search
from jaxepi.analysis.stability import routh_hurwitz, spectrum
from jaxepi.analysis.system import Autonomous, Findings, prepare, quietly
from jaxepi.core import conserved, inputs
from jaxepi.core.display import shown_by
from jaxepi.core.model import Model

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Equilibrium:
    """A state at which nothing changes.

    - `state`: by name, such as `I` or `I[adults]`. A compartment that only counts a flow is NaN;
      without those, it can be the `init` of another call.
    - `eigenvalues`: in ascending order of real part, without the zero of each conserved total.
    - `stability`: "stable", "unstable" or "non_hyperbolic".
    - `kind`: "node", "focus", "saddle", "saddle-focus", "centre", "degenerate" (an eigenvalue is
      zero), "non-smooth" (a rate has no slope here) or "continuum".
    - `dimension`: above 0 for a continuum, of which `state` is one member.
    - `jacobian`: of every compartment, in the order of `state`.
    """

    state: dict[str, float]
    eigenvalues: np.ndarray
    stability: str
    kind: str
    disease_free: bool
    dimension: int
    jacobian: np.ndarray
    _y: np.ndarray
    _reduced: np.ndarray

    @functools.cached_property
    def polynomial(self) -> np.ndarray:
        """The characteristic polynomial within the conserved totals, highest power first."""
        return routh_hurwitz.polynomial(self._reduced, self.eigenvalues)

    @functools.cached_property
    def routh_hurwitz(self) -> tuple[routh_hurwitz.Condition, ...]:
        """The Hurwitz determinants, up to degree 12. All are positive just if it is stable."""
        found = routh_hurwitz.conditions(self._reduced)
        if self.stability != "non_hyperbolic":
            return found
        # The last determinant vanishes with any real part, so its sign is only rounding.
        return (*found[:-1], *(last._replace(value=0.0, holds=False) for last in found[-1:]))

    def __repr__(self) -> str:
        state = ", ".join(f"{name}={value:.6g}" for name, value in self.state.items())
        return f"Equilibrium({state}: {self.stability}, {self.kind})"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Equilibria(Findings, Sequence[Equilibrium]):
    """What a search found, the disease-free first. `conserved` holds the totals it kept within."""

    conserved: dict[str, float]
    notes: tuple[str, ...]
    _found: tuple[Equilibrium, ...]
    _system: Autonomous

    def __len__(self) -> int:
        return len(self._found)

    def __getitem__(self, index: Any) -> Any:
        return self._found[index]

    def to_pandas(self) -> pd.DataFrame:
        """One row an equilibrium: its state, then `stability` and `kind`."""
        import pandas as pd

        rows = [[*found.state.values(), found.stability, found.kind] for found in self]
        return pd.DataFrame(rows, columns=pd.Index([*self._system.names, "stability", "kind"]))

    @property
    def _ys(self) -> np.ndarray:
        return np.reshape([one._y for one in self], (-1, len(self._system.y0)))

    def plot(self, *compartments: str, until: float | None = None, ax: Axes | None = None) -> Axes:
        """The phase plane of two compartments with its field, or the projection on to three.

        Orbits run for the time `until`, by default long enough to settle. `ax` is where to draw.
        """
        return shown_by("phase", "plot_phase")(self, compartments, until, ax)


def _described(system: Autonomous, root: Root) -> Equilibrium:
    found = spectrum.spectrum(system, root.y, 0.0, root.error)
    stability, kind = found.stability, found.kind
    if root.dimension:
        stability, kind = "non_hyperbolic", "continuum"
    elif not spectrum.is_smooth(system, root.y, 0.0):
        stability, kind = "unstable" if stability == "unstable" else "non_hyperbolic", "non-smooth"
    jacobian = system.field.jacobian(root.y)
    kept, embedding = conserved.free_coordinates(system.totals.weights, root.y)
    return Equilibrium(
        system.named(root.y),
        found.values,
        stability,
        kind,
        not root.y[system.infected].any(),
        root.dimension,
        jacobian,
        root.y,
        jacobian[kept] @ embedding,
    )


TOO_MANY_FACES = (
    "Infection can be absent from too many combinations of compartments to try them all, so some "
    "equilibria on boundaries are likely to be missing."
)
CUT_SHORT = (
    "The search was still finding equilibria when it stopped, so some are likely to be missing."
)


@quietly
def equilibria_of(system: Autonomous) -> Equilibria:
    faces, complete = invariant_faces(system, 0.0)
    roots, exhausted = search(system, faces)
    roots.sort(key=lambda root: (float(f"{root.y[system.infected].sum():.8e}"), *-root.y))
    found = tuple(_described(system, root) for root in roots)
    notes = system.notes + (TOO_MANY_FACES,) * (not complete) + (CUT_SHORT,) * (not exhausted)
    return Equilibria(system.conserved(), notes, found, system)


def equilibria(
    model: Model, init: inputs.Init, *, proportions: bool = False, t: float | None = None
) -> Equilibria:
    """Search for every non-negative equilibrium, on the boundaries too, and judge its stability.

    No guess is needed: `init` only fixes the totals that the model conserves. It is a search, by
    Newton's method from many seeded starts, so it can miss an equilibrium. A state is stable if
    every eigenvalue of the Jacobian of `model`, within those totals, has a negative real part.

    With `proportions`, the state is x = y/N, which obeys x' = f(y)/N - x N'/N. That gives a growing
    or shrinking population the equilibria that it lacks in counts. Rates that change with time
    are held at their values at `t`; if that is not given, at 0, with a warning.

    >>> import jaxepi as je
    >>> je.equilibria(je.models.SIRS(beta=0.4, gamma=0.2, mu=0.2), {"S": 99, "I": 1})[-1]
    Equilibrium(S=50, I=25, R=25: stable, focus)
    """
    return equilibria_of(prepare(model, init, t=t, proportions=proportions))
