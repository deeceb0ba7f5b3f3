"""`jaxepi demo`."""

import itertools
import time
from pathlib import Path
from typing import Annotated

from jaxepi.cli import options, output
from jaxepi.core.errors import SolveError

_SIDE = 1000
_DAYS = 100


def _unused_folder() -> Path:
    names = itertools.chain(["jaxepi-demo"], (f"jaxepi-demo-{n}" for n in itertools.count(2)))
    return next(folder for folder in map(Path, names) if not folder.exists())


def command(
    out: Annotated[
        Path | None,
        options.option("--out", "DIR", "Where the figures go. By default a new folder."),
    ] = None,
    as_json: options.Json = False,
    overwrite: options.Overwrite = False,
) -> None:
    """Fit a real outbreak, and sweep a million scenarios around it.

    \b
    Examples:
      jaxepi demo
      jaxepi demo --out figures
    """
    folder = _unused_folder() if out is None else out
    folder.mkdir(parents=True, exist_ok=True)
    figures = [folder / "fit.png", folder / "peak.png"]
    show = output.OutputOptions(overwrite=overwrite)
    show.check(pictures=figures)
    say = output.note if as_json else print
    say("Influenza in a boarding school of 763 boys (British Medical Journal, 4 March 1978)\n")
    import numpy as np
    import xarray as xr

    import jaxepi as je

    init, data = {"S": 762, "I": 1}, je.models.boarding_school()
    fit = je.fit(je.models.SIR(), init, data, observe={"I": "infected"}, free=["beta", "gamma"])
    say(f"{fit}\n")
    if not fit.converged:
        raise SolveError("The fit did not converge. Please report this, with your JAX version.")

    def sweep(side: int) -> tuple[float, xr.Dataset]:
        grid = je.Grid({"beta": np.linspace(0.2, 3, side), "gamma": np.linspace(0.1, 1.2, side)})
        started = time.perf_counter()
        results = je.sweep(fit.model, init, [0, _DAYS], grid, ["peak", "r0"])
        return time.perf_counter() - started, results

    compiling, _ = sweep(2)
    seconds, results = sweep(_SIDE)
    members, failed = _SIDE**2, int((~results["ok"]).sum())
    say(
        f"Swept {members:,} (beta, gamma) pairs over {_DAYS} days in {seconds:.2f} s: "
        f"{members / seconds:,.0f} members per second.\n"
        f"Compiling took {compiling:.1f} s more, and {failed} members failed.\n"
    )
    if as_json:
        found = {"parameters": fit.parameters, "standard_errors": fit.standard_errors, "r0": fit.r0}
        speed = {"members": members, "failed": failed, "members_per_second": members / seconds}
        output.print_json(found | speed | {"figures": list(map(str, figures))})
    show.figure(fit.plot, figures[0])
    ax = je.plot_sweep(results, "peak", compartment="I")
    estimate = fit.parameters["beta"], fit.parameters["gamma"]
    ax.plot(*estimate, "o", color="white", markeredgecolor="black")
    ax.annotate("the 1978 fit", estimate, (6, 6), textcoords="offset points", color="white")
    ax.set_title("Most boys ill at once, in a million outbreaks")
    show.figure(lambda: ax, figures[1])
