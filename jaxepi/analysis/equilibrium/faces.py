"""The faces of the non-negative orthant that the flows never leave.

A face is a mask of the entries that are positive. Each equilibrium lies inside exactly one.
"""

import numpy as np

from jaxepi.analysis.system import Autonomous

_MOST_FACES = 128
_FEW_ENTRIES = 24
# Sizes at which to try each face, as a rate may switch on only past some level.
_LEVELS = (1e-6, 1, 1e3)


def closure(system: Autonomous, faces: np.ndarray, p: float) -> np.ndarray:
    """Each face, with every entry added that the flows would fill from it."""
    size = faces.shape[1]
    levels = np.array(_LEVELS)[:, None, None] * system.scale
    states = levels * np.random.default_rng(0).uniform(0.1, 1, (3, 1, size))
    faces, growing = faces.copy(), np.arange(len(faces))
    while len(growing):
        change = system.field.change((states * faces[growing]).reshape(-1, size), p)[0]
        filled = (np.abs(change) > 0).reshape(3, -1, size).any(axis=0) & ~faces[growing]
        faces[growing] |= filled
        growing = growing[filled.any(axis=1)]
    return faces


def _grown(
    system: Autonomous, seeds: np.ndarray, extras: np.ndarray, p: float
) -> tuple[list[np.ndarray], bool]:
    """The faces that come of adding `extras` to `seeds`, and whether that is all of them."""
    found = {face.tobytes(): face for face in closure(system, seeds, p)}
    queue = list(found.values())
    for face in queue:
        if len(found) >= _MOST_FACES:
            return queue, False
        for larger in closure(system, face | np.eye(len(face), dtype=bool)[extras & ~face], p):
            if found.setdefault(larger.tobytes(), larger) is larger:
                queue.append(larger)
    return queue, True


def invariant_faces(system: Autonomous, p: float) -> tuple[np.ndarray, bool]:
    """The faces that can hold the conserved totals, and whether the list is complete."""
    allowed = ~system.held | (system.y0 > 0)
    seeds = np.array([system.healthy > 0, ~system.infected, allowed]) & allowed
    faces, complete = _grown(system, seeds, system.infected & allowed, p)
    if len(allowed) <= _FEW_ENTRIES:
        faces += _grown(system, (system.held & allowed)[None], allowed, p)[0]
    unique = np.unique(faces, axis=0)
    weights, values = system.totals
    can_hold = (unique @ (weights * values[:, None] > 0).T) | (values == 0)
    unique = unique[can_hold.all(axis=1) & ~(unique & ~allowed).any(axis=1)]
    return unique[np.argsort(unique.sum(axis=1), kind="stable")], complete
