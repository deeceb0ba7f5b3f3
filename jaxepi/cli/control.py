"""`jaxepi control`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated

from jaxepi.cli import arguments, control_modes, options, output
from jaxepi.cli.options import option
from jaxepi.core.errors import InputError
from jaxepi.core.host.files import MODEL_ENDINGS, TABLE_ENDINGS

_Texts = list[str] | None
_PRICED = "a flow's count or a compartment's integral"


def command(
    *,
    model: arguments.ModelOrFitOptions,
    until: options.Until = None,
    control: Annotated[
        _Texts, option("--control", "NAME=LO:HI", "A parameter to control, and its range. Repeats.")
    ] = None,
    cost: Annotated[
        _Texts, option("--cost", "NAME=WEIGHT", f"The weight of {_PRICED}, per head. Repeats.")
    ] = None,
    effort: Annotated[
        _Texts, option("--effort", "NAME=PRICE", "The price of a control's effort (1). Repeats.")
    ] = None,
    power: Annotated[
        int | None, option("--power", "1|2", "Effort is linear or squared (2).")
    ] = None,
    cap: Annotated[
        _Texts, option("--cap", "NAME=MOST", "A cap on a compartment or a sum of them. Repeats.")
    ] = None,
    budget: Annotated[
        _Texts, option("--budget", "NAME=MOST", f"A limit on `effort`, {_PRICED}. Repeats.")
    ] = None,
    begin: Annotated[float | None, option("--begin", "T", "When control begins (0).")] = None,
    pieces: Annotated[int | None, option("--pieces", "N", "Pieces in a schedule (20).")] = None,
    steps: Annotated[bool, option("--steps", None, "Hold a control level in each piece.")] = False,
    starts: Annotated[int | None, option("--starts", "N", "Starts of the search (6).")] = None,
    seed: options.Seed = 0,
    draws: Annotated[int | None, option("--draws", "N", "Draws from the fit (100).")] = None,
    quantile: Annotated[
        float | None, option("--quantile", "Q", "Minimise this quantile, in place of the mean.")
    ] = None,
    confidence: Annotated[
        float | None, option("--confidence", "P", "The share of draws to keep limits in (0.95).")
    ] = None,
    scenario: Annotated[
        _Texts,
        option(
            "--scenario",
            "NAME:CHANGES",
            "Compare scenarios. CHANGES is g=0.5,pi=0.9, or g=0.5@30 from a time on, or a model "
            "file. Repeats.",
        ),
    ] = None,
    cases: Annotated[str | None, option("--cases", "FLOW", "A scenario's cases.")] = None,
    deaths: Annotated[str | None, option("--deaths", "FLOW", "A scenario's deaths.")] = None,
    peak: Annotated[str | None, option("--peak", "NAME", "What a scenario's peak is of.")] = None,
    controllability: Annotated[
        bool,
        option(
            "--controllability",
            None,
            "Report the rank for each --control NAME at each equilibrium, or with --until along "
            "the solution.",
        ),
    ] = False,
    proportions: Annotated[
        bool, option("--proportions", None, "Find that rank in shares of the population.")
    ] = False,
    out: Annotated[
        Path | None,
        option("--out", "FILE", "Write the controlled model (.toml), or the table (.csv)."),
    ] = None,
    show: output.OutputOptions,
) -> None:
    """Find the best intervention, compare scenarios, or test controllability.

    \b
    Examples:
      jaxepi control sicar --until 200 --control g=0.3:0.9 --cap C=3000 --out plan.toml
      jaxepi control sir_vaccination --control phi2=0:0.2 --cost infection=1 --plot plan.png
      jaxepi control sicar --until 200 --scenario masks:g=0.5 --scenario late:g=0.7@30
      jaxepi control sicar --controllability --control g --control pi --proportions
    """
    tuning = {"power": power, "begin": begin, "pieces": pieces, "starts": starts}
    uncertain = {"quantile": quantile, "confidence": confidence}
    problem = {"cost": cost, "effort": effort, "cap": cap, "budget": budget}
    measures = {"cases": cases, "deaths": deaths, "peak": peak}
    optimising = {**tuning, **uncertain, **problem, "draws": draws, "steps": steps}
    if controllability:
        unused = {**optimising, **measures, "scenario": scenario, "out": out, "plot": show.plot}
        _refuse(unused, "with --controllability")
    elif scenario:
        _refuse({**optimising, "control": control, "proportions": proportions}, "with --scenario")
    else:
        _refuse(measures, "without --scenario")
        _refuse({"proportions": proportions}, "without --controllability")
    if not (control or scenario):
        raise InputError("Say what to do, as in --control g=0.3:0.9 or --scenario masks:g=0.5.")
    if model.fit is None:
        _refuse({**uncertain, "draws": draws}, "without --fit")
    show.check(out, TABLE_ENDINGS if scenario else (*MODEL_ENDINGS, *TABLE_ENDINGS))

    from jaxepi.control.draws import MOST_DRAWS

    if draws is not None and not 1 <= draws <= MOST_DRAWS:
        raise InputError(f"--draws is {draws}, but must be from 1 to {MOST_DRAWS}.")
    count = None if controllability or scenario else 100 if draws is None else draws
    chosen, drawn = model.choose(count, seed)
    if controllability:
        control_modes.rank(chosen, until, control or [], proportions, show)
    elif scenario:
        control_modes.compare(chosen, until, scenario, measures, show, out)
    else:
        given = {name: v for name, v in {**tuning, **uncertain}.items() if v is not None}
        given |= {k: arguments.numbers(v, f"--{k}", "NAME=10") for k, v in problem.items()}
        ranges = arguments.ranges(control, "--control", "g=0.3:0.9", 2)
        given |= {"controls": ranges, "draws": drawn, "seed": seed}
        control_modes.optimize(chosen, until, steps, given, show, out)


def _refuse(flags: Mapping[str, object], where: str) -> None:
    for name, value in flags.items():
        if value is not None and value is not False:
            raise InputError(f"--{name} has no meaning {where}. Leave it out.")
