"""The type of a bifurcation, from Sotomayor's quantities or the first Lyapunov coefficient."""

import itertools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxepi.analysis.bifurcation.continuation import Vertex
from jaxepi.analysis.bifurcation.crossings import Crossing
from jaxepi.analysis.stability.spectrum import blocks
from jaxepi.analysis.tolerances import AGREEMENT, CANCELLED, RESOLUTION, ROUNDING, SAME
from jaxepi.core.conserved import free_coordinates

# One eigenvalue is told from another only if it is this many times further from zero.
_APART = 1e3


class NormalForm(NamedTuple):
    """`null` is the direction in which another branch leaves, where one does."""

    type: str
    direction: str | None
    quantities: dict[str, float]
    reason: str = ""
    null: np.ndarray | None = None


class _Taylor:
    """The field's derivatives at a node, in coordinates within the conserved totals."""

    def __init__(self, node: Vertex) -> None:
        self.node, self.field = node, node.system.field
        self.kept, self.embedding = free_coordinates(node.system.totals.weights, node.y)
        self.moves = self.field.stoichiometry[self.kept]
        self.slopes = self.field.at(node.y[None], node.p).slopes[0]
        self.jacobian = self.moves @ self.slopes[:, :-1] @ self.embedding
        self.by_parameter = self.moves @ self.slopes[:, -1]

    def rates(self, *along: np.ndarray) -> np.ndarray:
        """A second or third derivative of each rate. A direction's extra last entry is in p."""
        size = len(self.kept)
        lifted = [np.append(self.embedding @ v[:size], v[size:].sum()) for v in along]
        parts = [[(1, np.real(v)), (1j, np.imag(v))][: 1 + np.iscomplexobj(v)] for v in lifted]
        terms = (zip(*choice, strict=True) for choice in itertools.product(*parts))
        y, p = self.node.y, self.node.p
        return np.sum([np.prod(k) * self.field.higher(y, p, *vs) for k, vs in terms], axis=0)

    def __call__(self, *along: np.ndarray) -> np.ndarray:
        return self.moves @ self.rates(*along)


def _eigenvector(matrix: np.ndarray, near: complex) -> NDArray[np.complex128]:
    values, vectors = np.linalg.eig(matrix)
    return vectors[:, np.abs(values - near).argmin()]


def _null_vectors(at: _Taylor) -> tuple[np.ndarray, np.ndarray, bool]:
    """v and w with w . v = 1, and whether v leaves the node's face.

    The largest entry of v is 1, among those that leave the face, or else among the infected.
    """
    jacobian, outside = at.jacobian, at.node.y[at.kept] == 0
    inner, outer = (jacobian[np.ix_(part, part)] for part in (~outside, outside))
    weakest = [np.abs(np.linalg.eigvals(block)).min(initial=np.inf) for block in (inner, outer)]
    invades = weakest[1] < weakest[0]
    v, w = np.zeros((2, len(jacobian)))
    if invades:
        v[outside], w[outside] = _eigenvector(outer, 0).real, _eigenvector(outer.T, 0).real
        v[~outside] = -np.linalg.solve(inner, (jacobian @ v)[~outside])
    else:
        v[~outside], w = _eigenvector(inner, 0).real, _eigenvector(jacobian.T, 0).real
    full = at.embedding @ v
    leading = full * (at.node.y == 0 if invades else at.node.system.infected)
    leading = leading if np.abs(leading).max() > ROUNDING * np.abs(full).max() else full
    v = v / leading[np.abs(leading).argmax()]
    return v, w / (w @ v), bool(invades)


def _steady(crossing: Crossing, at: _Taylor) -> NormalForm:
    """Sotomayor's theorem at a simple zero eigenvalue.

    On the centre manifold y = u v + ..., and u' = a p + b p u + c u^2 / 2 + d u^3 / 6, where
    a = w.f_p, b = w.Df_p v, c = w.D2f(v, v) and d = w.D3f(v, v, v) + 3 w.D2f(v, h). Here h is the
    manifold's curvature: J h = -D2f(v, v) away from v.
    """
    v, w, invades = _null_vectors(at)
    bordered = np.block([[at.jacobian, v[:, None]], [w, 0]])

    def response(force: np.ndarray) -> np.ndarray:
        return np.linalg.solve(bordered, np.append(-force, 0))[:-1]

    # The branch itself moves with the parameter, and Sotomayor's theorem takes it as the origin.
    drift, bend = np.append(response(at.by_parameter), 1), at.rates(v, v)
    third = at.rates(v, v, v), 3 * at.rates(v, response(at.moves @ bend))
    transversal, quadratic, cubic = w @ at(v, drift), w @ at.moves @ bend, w @ at.moves @ sum(third)
    unit, y, null = at.node.system.unit, at.node.y, at.embedding @ v
    quantities = {
        "w_fp": float(w @ at.by_parameter / unit),
        "w_Dfp_v": float(transversal),
        "w_D2f_vv": float(quadratic * unit),
        "w_D3f_vvv": float(cubic * unit**2),
    }
    if not np.isfinite([transversal, quadratic]).all():
        return NormalForm("degenerate", None, quantities, "a rate has no second derivative there")

    weights, pace = np.abs(w) @ np.abs(at.moves), np.abs(null[y > 0] / y[y > 0]).max(initial=0)
    rounding = ROUNDING * pace * weights @ np.abs(at.slopes[:, :-1]) @ np.abs(null)
    is_flat = abs(quadratic) <= AGREEMENT * weights @ np.abs(bend) + rounding
    is_flat |= not invades and abs(quadratic) * pace < SAME * abs(cubic)
    if crossing.turns and not invades:
        if is_flat:
            return NormalForm(
                "degenerate", None, quantities, "the branch turns, but w·D²f(v,v) = 0"
            )
        return NormalForm("fold", None, quantities)
    gap = transversal**2 - quadratic * (0 if invades else w @ at(drift, drift))
    if gap <= (10 * SAME * crossing.speed) ** 2:
        return NormalForm("degenerate", None, quantities, "the eigenvalue crosses with zero speed")
    if not is_flat:
        direction = "forward" if quadratic < 0 else "backward"
        return NormalForm("transcritical", direction, quantities, null=null)
    if abs(cubic) > RESOLUTION * weights @ sum(map(np.abs, third)) + rounding * pace:
        direction = "supercritical" if cubic < 0 else "subcritical"
        return NormalForm("pitchfork", direction, quantities, null=null)
    return NormalForm("degenerate", None, quantities, "the quadratic and cubic terms both vanish")


def _hopf(at: _Taylor, frequency: float) -> NormalForm:
    """The first Lyapunov coefficient, by projection on to the critical eigenvectors.

    With J v = i omega v, w.v = 1, B = D2f, C = D3f and u the conjugate of v, it is the real part of
    w.[C(v, v, u) - 2 B(v, J^-1 B(v, u)) + B(u, (2 i omega - J)^-1 B(v, v))] / (2 omega).
    """
    matrix, unit = at.jacobian, at.node.system.unit
    v, w = _eigenvector(matrix, 1j * frequency), _eigenvector(matrix.T, 1j * frequency)
    v = v * unit / np.linalg.norm(at.embedding @ v)
    w = w / (w @ v)
    mean = np.linalg.solve(matrix, at(v, v.conj()))
    overtone = np.linalg.solve(2j * frequency * np.eye(len(v)) - matrix, at(v, v))
    terms = np.array([at(v, v, v.conj()), -2 * at(v, mean), at(v.conj(), overtone)]) @ w
    total = terms.sum().real
    direction = "supercritical" if total < 0 else "subcritical"
    return NormalForm(
        "hopf",
        direction if abs(total) > AGREEMENT * np.abs(terms).sum() else None,
        {"frequency": frequency, "lyapunov_coefficient": float(total / (2 * frequency))},
    )


def leaves_orthant(crossing: Crossing, dimension: int) -> bool:
    """Whether the crossing is on a boundary, in a direction that makes some entry negative.

    No non-negative branch meets the boundary there. Only the leading eigenvalue of a group of
    compartments that feed one another has an eigenvector of one sign.
    """
    at = _Taylor(crossing.node)
    outside = at.node.y[at.kept] == 0
    if dimension:
        outside &= at.node.system.infected[at.kept]
    inner, outer = (at.jacobian[np.ix_(part, part)] for part in (~outside, outside))
    if crossing.jumps or not outside.any():
        return False
    parts = [np.linalg.eigvals(outer[np.ix_(block, block)]).real for block in blocks(outer)]
    nearest = min(np.abs(part).min() for part in parts)
    within = np.abs(np.linalg.eigvals(inner).real)
    if np.min(within[within > at.node.spectrum.margins.min()], initial=np.inf) < nearest:
        return False
    if min(abs(part.max()) for part in parts) > _APART * nearest + CANCELLED * np.abs(outer).max():
        return True
    v = _eigenvector(outer, 0).real
    return crossing.count == 1 and min(v.max(), -v.min()) > AGREEMENT


def classify(crossing: Crossing, dimension: int) -> NormalForm:
    if crossing.jumps:
        return NormalForm(
            "degenerate", None, {}, "a rate has a kink there, and an eigenvalue jumps"
        )
    if dimension:
        return NormalForm("degenerate", None, {}, "it lies on a continuum, so zero is not simple")
    values, margins = crossing.node.spectrum
    order = np.argsort(np.abs(values.real))
    count = max(crossing.count, int(np.sum(np.abs(values.real) <= margins)))
    frequency = float(abs(values[order[0]].imag))
    try:
        if count == 1:
            return _steady(crossing, _Taylor(crossing.node))
        if count == 2 and frequency > _APART * max(margins[order[0]], abs(values[order[0]].real)):
            return _hopf(_Taylor(crossing.node), frequency)
    except np.linalg.LinAlgError:
        return NormalForm("degenerate", None, {}, "another eigenvalue is zero there too")
    return NormalForm(
        "degenerate", None, {}, f"{count} eigenvalues reach the imaginary axis together"
    )
