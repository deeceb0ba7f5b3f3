"""Follows cycles across a range by pseudo-arclength continuation, and finds where they change."""

import dataclasses
import itertools
from typing import NamedTuple

import numpy as np

from jaxepi.analysis.bifurcation.branch_switching import ordinary_values
from jaxepi.analysis.bifurcation.continuation import Span
from jaxepi.analysis.periodic.shooting import Orbit
from jaxepi.analysis.system import Autonomous
from jaxepi.analysis.tolerances import AGREEMENT, CANCELLED, NUDGE, SAME, TRACE

MOST_REPEATS = 4
MOST_BRANCHES = 24
_MOST_STEPS = 400
_TRANSIENT = 120
# The size, in logarithms, of a cycle or a doubling that has just been born.
_NEWBORN = 0.01
# A period that grows this many times is taken to grow without end, as near a homoclinic orbit.
_SLOWEST = 30


class CyclePoint(NamedTuple):
    """Where a multiplier crosses the unit circle. `attracting` says if the others lie inside."""

    type: str
    orbit: Orbit
    attracting: bool = False


def _tests(orbit: Orbit) -> np.ndarray:
    """They change sign as a multiplier passes -1, as one passes 1, and as a product of two does."""
    values = orbit.modes[0]
    pairs = np.outer(values, values)[np.triu_indices(len(values), 1)]
    factors = (values + 1, values - 1, pairs - 1)
    return np.array([np.prod(np.sign(f)).real * np.abs(f).min(initial=1) for f in factors])


def _located(start: Orbit, end: Orbit, test: int) -> Orbit:
    from scipy.optimize import brentq

    chord, found = start.to(end), {0.0: start, 1.0: end}

    def value(share: float) -> float:
        if share not in found:
            if (orbit := start.moved(share * chord).corrected(chord, 12)) is None:
                raise ArithmeticError
            found[share] = orbit
        return _tests(found[share])[test]

    root, _ = brentq(value, 0, 1, xtol=SAME / 100, full_output=True)
    return found[min(found, key=lambda share: abs(share - root))]


def _points(start: Orbit, end: Orbit) -> list[CyclePoint]:
    """Those between two neighbours on a branch, in order."""
    before, after, points = _tests(start), _tests(end), []
    is_clear = np.maximum(np.abs(before), np.abs(after)) > SAME
    for test in np.flatnonzero((before * after < 0) & is_clear).tolist():
        orbit, chord = _located(start, end, test), start.to(end)
        values = orbit.modes[0]
        critical = np.abs(np.abs(values) - 1) < 10 * NUDGE
        turns = start.tangent(chord)[-1] * end.tangent(chord)[-1] < 0
        kind = ("period_doubling", "cycle_fold" if turns else "degenerate", "torus")[test]
        # Two real multipliers may have a product of 1, and then nothing happens.
        if kind != "torus" or np.any(critical & (values.imag != 0)):
            points.append(CyclePoint(kind, orbit, bool(np.all(np.abs(values[~critical]) < 1))))
    return sorted(points, key=lambda point: np.linalg.norm(start.to(point.orbit)))


def _signature(orbit: Orbit) -> np.ndarray:
    """What is the same for one cycle from any phase: its length, and its geometric means."""
    return np.log([orbit.length, *np.exp(np.log(orbit.path[1:].clip(TRACE**3)).mean(axis=0))])


def _step(orbit: Orbit, tangent: np.ndarray, length: float) -> tuple[Orbit, bool] | None:
    """The next cycle, and whether it ends the range. None if the step is too long."""
    span = orbit.span
    limits, ahead = (span.q(span.low), span.q(span.high)), orbit.q + length * tangent[-1]
    if is_last := not limits[0] < ahead < limits[1]:
        length = (np.clip(ahead, *limits) - orbit.q) / tangent[-1]
    guess = orbit.moved(length * tangent)
    found = guess.corrected(np.eye(len(tangent))[-1] if is_last else tangent)
    if found is None or np.linalg.norm(guess.to(found)) > 0.15 * abs(length) + SAME:
        return None
    # It must not slip on to the shorter cycle or the equilibrium that it comes from.
    is_apart = found.offset @ orbit.offset >= 0.3 * orbit.offset @ orbit.offset
    return (found, is_last) if is_apart and (is_last or limits[0] < found.q < limits[1]) else None


class CycleSearch:
    """`stalls` are where a branch could not be followed, and `slow` where its period ran away."""

    def __init__(self, system: Autonomous, low: float, high: float) -> None:
        self.system = system
        self.span = Span(low, high, max(low, (high - low) / (1000 if low > 0 else 5)))
        self.branches: list[list[Orbit]] = []
        self.points: list[CyclePoint] = []
        self.stalls: list[Orbit] = []
        self.slow: list[Orbit] = []
        self.complete = True
        self._held = np.eye(len(system.y0) + 2)[-1]

    def from_hopf(self, y: np.ndarray, p: float, frequency: float) -> None:
        """Follow the cycle that is born at the equilibrium `y`."""
        values, vectors = np.linalg.eig(self.system.field.jacobian(y, p))
        mode = np.where(y > 0, vectors[:, np.abs(values - 1j * frequency).argmin()] / y, 0)
        # The major axis of the ellipse, which is at right angles to the flow there.
        axis = np.real(mode * np.exp(-0.5j * np.angle(mode @ mode)))
        self._branch_off(
            Orbit(self.system, self.span, y, 2 * np.pi / frequency, self.span.q(p)), axis
        )

    def from_simulations(self) -> None:
        """Follow the forced cycles that the start leads to, or circles, at a few values."""
        system, seeds = self.system, []
        start = np.where((system.y0 > 0) | system.held, system.y0, SAME * system.scale)
        for p in ordinary_values(self.span):
            orbit = Orbit(system, self.span, start, 0.0, self.span.q(p))
            ys = [start]
            while len(ys) < _TRANSIENT and np.isfinite(ys[-1]).all():
                ys.append(dataclasses.replace(orbit, y=ys[-1].clip(0)).path[-1])
            late = np.array(ys[-_TRANSIENT // 3 :]).clip(0)
            is_dying = (np.diff(late, axis=0) <= 0).all(axis=0) & (
                late[-1] < CANCELLED * system.scale
            )
            late = late * ~is_dying
            if system.infected.any() and not late[-1, system.infected].any():
                continue
            seeds += [
                dataclasses.replace(orbit, y=y)
                for y in (late[-1], np.exp(np.log(late).mean(axis=0)))
            ]
            for repeats in range(2, MOST_REPEATS + 1):
                if np.allclose(late[-1], late[-1 - repeats], rtol=0.3, atol=0):
                    seeds.append(dataclasses.replace(orbit, y=late[-1], repeats=repeats))
        for seed in sorted(seeds, key=lambda seed: seed.repeats):
            found = seed.corrected(self._held, 25)
            if found and (found.repeats == 1 or np.linalg.norm(found.offset) > _NEWBORN):
                self._add(found, [-self._held, self._held])

    def _branch_off(self, orbit: Orbit, direction: np.ndarray) -> None:
        heading = np.append(direction / np.linalg.norm(direction), [0, 0])
        if (seed := orbit.moved(_NEWBORN * heading).corrected(heading, 20)) is None:
            self.stalls.append(orbit)
        elif self.span.low < seed.p < self.span.high:
            self._add(seed, [heading])

    def _is_known(self, seed: Orbit) -> bool:
        for branch in (b for b in self.branches if b[0].repeats == seed.repeats):
            near = [branch[0], branch[-1]]
            for a, b in itertools.pairwise(branch):
                if (a.q - seed.q) * (b.q - seed.q) < 0:
                    guess = a.moved(a.to(b) * (seed.q - a.q) / (b.q - a.q))
                    near += filter(None, [guess.corrected(self._held)])
            for other in near:
                gap = np.append(_signature(other) - _signature(seed), other.q - seed.q)
                if np.abs(gap).max() < _NEWBORN:
                    return True
        return False

    def _add(self, seed: Orbit, headings: list[np.ndarray]) -> None:
        if self._is_known(seed):
            return
        if len(self.branches) == MOST_BRANCHES:
            self.complete = False
            return
        before, branch = len(self.points), [seed]
        for heading in headings:
            if len(branch) == 1 or branch[-1] is not seed:
                branch = branch[::-1] + self._follow(seed, seed.tangent(heading))[1:]
        self.branches.append(branch)
        for kind, orbit, _ in self.points[before:]:
            if kind == "period_doubling" and 2 * orbit.repeats <= MOST_REPEATS:
                values, vectors = orbit.modes
                doubled = dataclasses.replace(orbit, repeats=2 * orbit.repeats)
                self._branch_off(doubled, np.real(vectors[:, np.abs(values + 1).argmin()]))

    def _follow(self, seed: Orbit, tangent: np.ndarray) -> list[Orbit]:
        orbits, span, length, highest = [seed], self.span, 2 * _NEWBORN, seed.path.max(axis=0)
        for _ in range(_MOST_STEPS):
            orbit = orbits[-1]
            across = (span.high - span.low) / 25 / span.slope(orbit.q) / (abs(tangent[-1]) + TRACE)
            taken = _step(orbit, tangent, length := min(length, across, 1))
            try:
                points = _points(orbit, taken[0]) if taken else None
            except ArithmeticError:
                points = None
            if taken is None or points is None:
                if (length := length / 2.5) < AGREEMENT**0.5:
                    break
                continue
            (found, is_last), length = taken, 1.6 * length
            self.points += points
            orbits += [*(point.orbit for point in points), found]
            tangent, tops = found.tangent(tangent), found.path.max(axis=0)
            highest = np.maximum(highest, tops)
            size, was = (np.linalg.norm(one.offset) for one in (found, orbit))
            if is_last or size < min(was, 2 * _NEWBORN):
                return orbits
            if found.length > _SLOWEST * seed.length and seed.period:
                self.slow.append(found)
                return orbits
            if (vanishing := (tops < NUDGE * highest) & (tangent[:-2] < 0)).any() and abs(
                tangent[-1]
            ) < NUDGE:
                # The parameter's distance from the threshold is in proportion to what vanishes.
                q = found.q - tangent[-1] / tangent[:-2][vanishing].mean()
                edge = dataclasses.replace(found, y=found.y * ~vanishing, q=q)
                self.points.append(CyclePoint("transcritical", edge))
                return orbits
            if len(orbits) > 8 and (orbit.q - seed.q) * (found.q - seed.q) < 0:
                guess = orbit.moved(orbit.to(found) * (seed.q - orbit.q) / (found.q - orbit.q))
                again = guess.corrected(self._held)
                if again and np.abs(_signature(again) - _signature(seed)).max() < NUDGE:
                    return [*orbits[:-1], seed]
        self.stalls.append(orbits[-1])
        return orbits
