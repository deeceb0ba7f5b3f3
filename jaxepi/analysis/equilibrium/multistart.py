"""The search for every non-negative equilibrium, from many starts on every invariant face."""

from typing import NamedTuple

import numpy as np

from jaxepi.analysis.equilibrium import newton
from jaxepi.analysis.system import Autonomous
from jaxepi.analysis.tolerances import CANCELLED, EPS, NUDGE, RESOLUTION, SAME

_MOST_ROUNDS = 6
# The shares of the population that a start puts in entries which its guide leaves empty.
_FEW, _FEWEST = 1e-9, 1e-12


class Root(NamedTuple):
    """`dimension` is that of the continuum through `y`. `error` estimates that of log y."""

    y: np.ndarray
    dimension: int
    error: np.ndarray


def _weakest(system: Autonomous, y: np.ndarray, p: float) -> tuple[np.ndarray, np.ndarray]:
    """The singular values within the face of `y`, weakest first, and their directions."""
    matrix = newton.linearise(system, y[None], p).matrix[0, :, :-1]
    _, singular, right = np.linalg.svd(matrix[:, y > 0], full_matrices=False)
    return singular[::-1], right[::-1] @ np.eye(len(y))[y > 0]


def _starts(
    system: Autonomous, face: np.ndarray, known: list[Root], count: int, rng: np.random.Generator
) -> np.ndarray:
    """States spread over all magnitudes, and blends of the start with what is already known."""
    shape = (count, len(face))
    guides = np.array([system.y0, system.healthy, *(root.y for root in known)])
    sizes = np.log10([system.scale, *(size for size in guides.sum(axis=1) if size)])
    overall = 10 ** rng.uniform(sizes.min() - 1.5, sizes.max() + 1, (count, 1))
    depth = rng.choice([1, 3, 7], (count, 1))
    spread = overall * 10 ** (-depth * rng.random(shape))
    one, other = (guides[rng.integers(len(guides), size=count)] for _ in range(2))
    blend = np.where(rng.random(shape) < 0.7, one, other) * np.exp(rng.normal(size=shape))
    # Just off a boundary state, where the endemic state of a barely invading disease lies.
    seeded = blend.max(axis=1, keepdims=True) * 10 ** rng.uniform(-8, 0, (count, 1))
    blend = np.where(blend > 0, blend, (seeded + _FEWEST * overall) * 10 ** -rng.random(shape))
    return np.where(rng.random((count, 1)) < 0.55, spread, blend) * face


def _same(root: Root, y: np.ndarray) -> bool:
    if not np.array_equal(root.y > 0, y > 0):
        return False
    reach = SAME + 20 * np.abs(root.error).max()
    return root.dimension > 0 or bool(np.all(np.abs(y - root.y) <= reach * root.y))


def _examine(system: Autonomous, y: np.ndarray, p: float, known: list[Root]) -> Root | None:
    """`y` as a root. None if it is only a boundary state, approached until rounding hid the gap."""
    singular, directions = _weakest(system, y, p)
    if not len(singular):
        return Root(y, 0, y)
    flat = singular < CANCELLED
    if not flat.any():
        return Root(y, 0, directions[0] * min(8 * EPS / singular[0], 10 * SAME))
    size = np.where(y.any(), y.max(), 1)
    for root in known:
        near = RESOLUTION * (size if root.y.any() else system.scale)
        if np.all((y > 0) >= (root.y > 0)) and np.abs(y - root.y).max() < near:
            return None
    moved, found = newton.solve(system, y * np.exp(np.outer([0.2, -0.2], directions[0])), p)
    is_continuum = np.any(found & (np.abs(moved - y) > 0.1 * y / np.sqrt(len(y))).any(axis=1))
    return Root(y, int(flat.sum() * is_continuum), directions[0] * RESOLUTION)


def _lies_on(system: Autonomous, root: Root, continuum: Root, p: float) -> bool:
    """Whether `root` is at the edge of `continuum`."""
    inner, outer = root.y > 0, continuum.y > 0
    if np.array_equal(inner, outer) or np.any(inner & ~outer):
        return False
    moved, found = newton.solve(system, np.where(inner, root.y, SAME * continuum.y)[None], p)
    return bool(found[0] and np.abs(moved[0] - root.y).max() < 10 * NUDGE * continuum.y.max())


def _merge_continua(system: Autonomous, roots: list[Root], p: float) -> list[Root]:
    """Report each continuum once, by its member nearest to the start with infection undone."""
    roots, merged = sorted(roots, key=lambda root: np.count_nonzero(root.y)), []
    while roots:
        root = roots.pop()
        if root.dimension:
            edge = [_lies_on(system, other, root, p) for other in roots]
            members = [root, *(other for other, on in zip(roots, edge, strict=True) if on)]
            roots = [other for other, on in zip(roots, edge, strict=True) if not on]
            nearest = min(members, key=lambda member: np.abs(member.y - system.healthy).sum())
            root = Root(nearest.y, root.dimension, 0 * root.y)
        merged.append(root)
    return merged[::-1]


def search(
    system: Autonomous, faces: np.ndarray, p: float = 0.0, *, effort: float = 1.0
) -> tuple[list[Root], bool]:
    """Search until a round of fresh starts finds nothing new, and say if it got that far.

    `faces` are masks of the entries that are positive, `p` is the free parameter, and `effort`
    scales the number of starts. The starts are seeded, so every run gives the same roots.
    """
    rng, size = np.random.default_rng(1), len(system.y0)
    count = int(np.clip(effort * 2e4 / (size + 4) ** 1.5 / max(len(faces), 1), 6, effort * 72))
    roots: list[Root] = []
    for round_ in range(_MOST_ROUNDS):
        before = len(roots)
        starts = [_starts(system, face, roots, count, rng) for face in faces]
        if round_ == 0:
            # First in line, so that these stand for any continuum that they lie on.
            healthy = np.where(system.healthy > 0, system.healthy, _FEW * system.scale)
            starts = [faces[np.all(faces >= (system.healthy > 0), axis=1)][:1] * healthy, *starts]
        ys = np.concatenate(starts)
        forms = np.resize([newton.PLAIN, newton.RATIO, newton.PER_HEAD, newton.RATIO], len(ys))
        for part in np.array_split(np.arange(len(ys)), 1 + len(ys) * size**2 // 500_000):
            ends, found = newton.solve(system, ys[part], p, forms[part])
            for y in ends[found]:
                is_new = not any(_same(root, y) for root in roots)
                if is_new and (root := _examine(system, y, p, roots)):
                    roots.append(root)
        if round_ and len(roots) == before:
            return _merge_continua(system, roots, p), True
    return _merge_continua(system, roots, p), False
