"""Which unknowns the regions share, and which they pool."""

from collections.abc import Sequence

from jaxepi.core.errors import InputError, unknown_name
from jaxepi.inference.drift.effects import Effects, Pooled, bounds_of
from jaxepi.inference.posterior import Posterior


def _covered(asked: Sequence[str], known: Sequence[str], what: str) -> list[str]:
    """Each name stands for itself and its parts: `beta` for `beta.initial` and `beta.drift`."""
    found = []
    for name in map(str.strip, asked):
        parts = [k for k in known if k == name or k.startswith((f"{name}.", f"{name}["))]
        if not parts:
            raise InputError(f"{unknown_name('free name', name, known)} Only those can be {what}.")
        found += parts
    return list(dict.fromkeys(found))


def with_pooling(
    effects: Effects, posterior: Posterior, shared: Sequence[str], pooled: Sequence[str]
) -> Effects:
    """The `effects` of one region, made those of a joint fit.

    A shared unknown has one value. A pooled one is normal about a common centre, on the scale on
    which it would drift, with a standard deviation that is estimated. A shared drift is one path;
    a pooled drift is a common path plus one for each region. All else is separate.
    """
    layout = posterior.layout
    spreads, walks = (*layout.dispersions, *layout.noise_sds), []
    known = [*layout.names, *layout.noise_sds]
    known += [f"{walk.name}.{part}" for walk in effects.walks for part in ("drift", "step")]
    shared, pooled = _covered(shared, known, "shared"), _covered(pooled, known, "pooled")
    steps = [walk.own for walk in effects.walks]
    if both := [name for name in shared if name in pooled and name not in steps]:
        raise InputError(
            f"{both[0]} is both shared and pooled. Choose one. For a walk, name.initial and "
            "name.drift are its level and its path."
        )
    for walk in effects.walks:
        if f"{walk.name}.drift" in shared:
            walk = walk._replace(own=None, common=walk.own)
        elif f"{walk.name}.drift" in pooled:
            walk = walk._replace(common=f"{walk.name}.shared_step")
        shared += walk.deviations * bool(walk.common)
        walks.append(walk)
    if noisy := [
        name for name in pooled if name in spreads or (name in steps and name not in shared)
    ]:
        raise InputError(f"{noisy[0]} sets the size of a noise, and can be shared but not pooled.")
    partly = tuple(Pooled(n, bounds_of(posterior, n)) for n in pooled if n in layout.names)
    shared += [name for effect in partly for name in (effect.name, effect.sd)]
    return Effects(effects.length, tuple(walks), partly, tuple(dict.fromkeys(shared)))
