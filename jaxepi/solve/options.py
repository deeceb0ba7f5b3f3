"""The choice between the equations and random paths, and the options that go with each."""

from collections.abc import Mapping
from typing import NamedTuple

from jaxepi.core.errors import InputError
from jaxepi.core.values import checked_count, checked_seed
from jaxepi.solve.stochastic.methods import Method, as_method

# The most members, and replicates of each, that have random numbers of their own.
MOST_STREAMS = 2**32


class Chance(NamedTuple):
    """How paths are drawn. With `common`, all members have the random numbers of the first."""

    method: Method
    seed: int
    replicates: int
    common: bool


def as_chance(
    stochastic: str | None,
    dt: float | None,
    replicates: int | None,
    seed: int,
    noise: Mapping[str, float | str] | None,
    max_events: float | None,
    common: bool = False,
) -> Chance | None:
    """None unless `stochastic` names a method."""
    if stochastic is None or stochastic is False:
        if name := _first_given(
            dt=dt,
            replicates=replicates,
            noise=noise,
            max_events=max_events,
            common_random_numbers=common or None,
        ):
            raise InputError(
                f'{name} is for random paths. Add stochastic="exact" or "binomial" (--stochastic '
                "in the command), or leave it out."
            )
        return None
    method = as_method(stochastic, dt, noise, max_events)
    count = 1 if replicates is None else checked_count("replicates", replicates, most=MOST_STREAMS)
    return Chance(method, checked_seed(seed), count, bool(common))


def refuse_for_paths(**options: object) -> None:
    """Refuse the options of an ODE solver that are not None."""
    if name := _first_given(**options):
        raise InputError(
            f"{name} is for solving the equations, and has no meaning for random paths. Leave it "
            "out, or leave out stochastic."
        )


def _first_given(**options: object) -> str | None:
    return next((name for name, value in options.items() if value is not None), None)
