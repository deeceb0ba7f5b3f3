"""The Kalman smoother, as a backward information filter and a forward pass.

Stage k of a linear model has the inputs v = (x, u, g[columns[k]]): a state, fresh standard normal
noise, and a few of the constants g. It gives the next state x' = F v, and observations Z v with
unit variance. The first state is known.

The backward pass is the Riccati recursion. It integrates the noise out one stage at a time, and
leaves the information on g. The forward pass gives each stage's covariance. The cost is linear in
the number of stages, and every array has a first axis of independent sequences (regions).

The smoothers of cuthbert and dynamax solve with the predicted covariance of the state. Here that
is singular, as one noisy parameter drives every compartment and a memory of past counts. This form
inverts only a matrix as large as the noise, and keeps the constants out of the state, so that many
sequences can share them. It is in NumPy, so a new length of series compiles nothing.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int


class LinearModel(NamedTuple):
    """F, Z, the constants that each stage reads (none twice), and how many there are in all."""

    transition: Float[np.ndarray, "region stage state input"]
    observation: Float[np.ndarray, "region stage row input"]
    columns: Int[np.ndarray, "stage read"]
    constants: int

    @property
    def parts(self) -> tuple[slice, slice, slice]:
        """Where x, u and g lie among a stage's inputs."""
        states, inputs = self.transition.shape[2:]
        first = inputs - self.columns.shape[1]
        return slice(states), slice(states, first), slice(first, inputs)


class BackwardPass(NamedTuple):
    """Given x, g and all data, a stage's noise has the mean `gain` x + `constant_gain` g, apart
    from an offset, and the covariance `noise`.

    The later data hold the information `ahead` on the next state, and `ahead_cross` between it
    and g. All data hold `information` on g. `log_determinant` is that of the information on all
    the noise, its prior included.
    """

    gain: Float[np.ndarray, "region stage noise state"]
    constant_gain: Float[np.ndarray, "region stage noise constant"]
    noise: Float[np.ndarray, "region stage noise noise"]
    ahead: Float[np.ndarray, "region stage state state"]
    ahead_cross: Float[np.ndarray, "region stage state constant"]
    information: Float[np.ndarray, "region constant constant"]
    log_determinant: float


def information_filter(model: LinearModel, precision: np.ndarray | float = 1.0) -> BackwardPass:
    """The backward pass, which no observed value affects. `precision` is that of each noise."""
    (regions, stages, states, _), (x, u, g) = model.transition.shape, model.parts
    noises, constants = u.stop - u.start, model.constants

    def table(*shape: int) -> np.ndarray:
        return np.zeros((regions, stages, *shape))

    gain, noise, coupling = table(noises, states), table(noises, noises), table(noises, constants)
    ahead, ahead_cross = table(states, states), table(states, constants)
    half, prior = np.zeros((regions, constants, constants)), precision * np.eye(noises)
    for k in reversed(range(stages)):
        f, z, read = model.transition[:, k], model.observation[:, k], model.columns[k]
        local = z.mT @ z + f.mT @ (ahead[:, k] @ f)
        cross = f.mT @ ahead_cross[:, k]
        # The block of the constants is added to its transpose at the end.
        local[:, g, g] /= 2
        cross[:, :, read] += local[:, :, g]
        half[:, read] += cross[:, g]
        noise[:, k] = np.linalg.inv(local[:, u, u] + prior)
        gain[:, k], coupling[:, k] = -noise[:, k] @ local[:, u, x], cross[:, u]
        if k:
            remaining = local[:, x, x] + local[:, x, u] @ gain[:, k]
            ahead[:, k - 1] = (remaining + remaining.mT) / 2
            ahead_cross[:, k - 1] = cross[:, x] + gain[:, k].mT @ cross[:, u]
    constant_gain, flat = -noise @ coupling, (regions, stages * noises, constants)
    information = half + half.mT + coupling.reshape(flat).mT @ constant_gain.reshape(flat)
    signs, logs = np.linalg.slogdet(noise)
    log_determinant = -float(logs.sum()) if (signs > 0).all() else np.nan
    return BackwardPass(
        gain, constant_gain, noise, ahead, ahead_cross, information, log_determinant
    )


def eliminate_noise(
    model: LinearModel, filtered: BackwardPass, gradient: Float[np.ndarray, "region stage input"]
) -> tuple[Float[np.ndarray, "region stage noise"], Float[np.ndarray, "region constant"], float]:
    """Minimise over the noise a quadratic loss with the model's curvature and this `gradient`.

    Returns the offset of each stage's best noise, the gradient in g that remains, and Newton's
    decrement, which is twice the fall in the loss.
    """
    x, u, g = model.parts
    total = gradient[..., None].copy()
    for k in range(total.shape[1] - 1, 0, -1):
        adjoint = total[:, k, x] + filtered.gain[:, k].mT @ total[:, k, u]
        total[:, k - 1] += model.transition[:, k - 1].mT @ adjoint
    offset = -filtered.noise @ total[:, :, u]
    remaining = np.einsum("rkug,rku->rg", filtered.constant_gain, total[:, :, u, 0])
    np.add.at(remaining.T, model.columns, total[:, :, g, 0].transpose(1, 2, 0))
    return offset[..., 0], remaining, -float(np.sum(offset * total[:, :, u]))


def smoother(
    model: LinearModel,
    filtered: BackwardPass,
    covariance: Float[np.ndarray, "region constant constant"] | None,
) -> Iterator[tuple[Float[np.ndarray, "region input input"], np.ndarray | None]]:
    """For each stage, the covariance of its inputs given all data, and that of g with them.

    `covariance` is that of the constants g, or None if they are known.
    """
    (regions, stages, states, inputs), (x, u, g) = model.transition.shape, model.parts
    state = np.zeros((regions, states, states))
    # How the state's mean moves with g, and its covariance with g, go forward side by side.
    response, direct = np.zeros((2, regions, states, model.constants)), filtered.constant_gain
    if covariance is not None:
        through = direct.reshape(regions, stages * direct.shape[2], model.constants) @ covariance
        direct = np.stack([direct, through.reshape(direct.shape)])
    for k in range(stages):
        f, gain = model.transition[:, k], filtered.gain[:, k]
        joint = np.zeros((regions, inputs, inputs))
        joint[:, x, x], joint[:, u, x] = state, gain @ state
        joint[:, x, u] = joint[:, u, x].mT
        joint[:, u, u] = joint[:, u, x] @ gain.mT + filtered.noise[:, k]
        random = slice(u.stop)
        state = f[..., random] @ joint[:, random, random] @ f[..., random].mT
        # The feedback damps only the symmetric part of a rounding error.
        state = (state + state.mT) / 2
        if covariance is None:
            yield joint, None
            continue
        moved, read = np.zeros((2, regions, inputs, model.constants)), model.columns[k]
        moved[:, :, x], moved[:, :, u] = response, gain @ response + direct[:, :, k]
        moved[0][:, np.arange(g.start, g.stop), read], moved[1][:, g] = 1, covariance[:, read]
        response = f @ moved
        yield joint + moved[0] @ moved[1].mT, moved[1].mT


def determinant_slopes(
    model: LinearModel,
    filtered: BackwardPass,
    covariance: Float[np.ndarray, "region constant constant"] | None,
) -> tuple[np.ndarray, np.ndarray]:
    """The gradient in F and in Z of half the log determinant of the information H.

    H is on the noise, and on those constants that `covariance` leaves uncertain. As
    d log det H = tr(H^-1 dH), the gradient is that of the expected quadratic loss of a draw from
    Normal(0, H^-1), for which the smoother's covariances are enough.
    """
    in_f, in_z = np.empty_like(model.transition), np.empty_like(model.observation)
    for k, (joint, with_constants) in enumerate(smoother(model, filtered, covariance)):
        in_z[:, k] = model.observation[:, k] @ joint
        in_f[:, k] = filtered.ahead[:, k] @ (model.transition[:, k] @ joint)
        if with_constants is not None:
            in_f[:, k] += filtered.ahead_cross[:, k] @ with_constants
    return in_f, in_z
