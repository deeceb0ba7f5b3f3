"""`jaxepi fit`."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from jaxepi.cli import arguments, chance, data_options, options, output
from jaxepi.cli.options import option
from jaxepi.core.errors import InputError, SolveError, unknown_name

if TYPE_CHECKING:
    import pandas as pd

    from jaxepi.core.model import Model
    from jaxepi.inference import Fit, Reporting

Texts = list[str] | None


@dataclasses.dataclass(frozen=True)
class SeriesOptions:
    """What is observed, and how. A flag with no COLUMN= in front holds for every series."""

    observe: Annotated[
        Texts,
        option(
            "--observe",
            "QUANTITY=COLUMN",
            "Match a quantity to a column or an expression of columns. Quantities are such as I, "
            "I+R, incidence(infection), cumulative(infection) and reporting*I. Repeats.",
        ),
    ] = None
    likelihood: Annotated[
        Texts,
        option(
            "--likelihood",
            "[COLUMN=]NAME",
            "normal (the default), lognormal, poisson, negative_binomial, or robust to outliers.",
        ),
    ] = None
    delay: Annotated[
        Texts,
        option(
            "--delay",
            "[COLUMN=]DELAY",
            "From event to report: 'gamma(mean,sd)', 'lognormal(mean,sd)', or the shares "
            "reported after 0, 1, ... days, as in 0.2,0.5,0.3.",
        ),
    ] = None
    weekday: Annotated[
        Texts,
        option("--weekday", "[COLUMN=]fitted|drifting", "A factor for each day of the week."),
    ] = None
    share: Annotated[
        Texts,
        option("--share", "[COLUMN=]NUMBER|fitted|drifting", "The share that is ever reported."),
    ] = None
    completeness: Annotated[
        Texts,
        option(
            "--completeness",
            "[COLUMN=]SHARES",
            "How much of the last rows is in so far, as in 0.9,0.6; or a delay.",
        ),
    ] = None

    def reportings(self, from_file: Mapping[str, Reporting]) -> dict[str, Reporting]:
        """The series of --observe, or else of the model file, with the other flags applied."""
        from jaxepi.inference import Reporting

        columns = arguments.pairs(self.observe, "--observe", "I=infected")
        written = {text: how._written() for text, how in from_file.items()}
        if columns:
            written = {q: written.get(q, {}) | {"column": name} for q, name in columns.items()}
        if not written:
            raise InputError("Say what the data show, as in --observe I=infected.")
        names = {text: str(one["column"]) for text, one in written.items()}
        for flag in ("likelihood", "delay", "weekday", "share", "completeness"):
            # Those for every series come first, so that a single series' own wins.
            texts: list[str] = getattr(self, flag) or []
            for text in sorted(texts, key=lambda text: "=" in text):
                name, _, value = (part.strip() for part in text.rpartition("="))
                if flag == "weekday" and value in names.values() and not name:
                    name, value = value, "fitted"
                chosen = [q for q, column in names.items() if name in ("", q, column)]
                if not chosen:
                    raise unknown_name(f"column in --{flag}", name, names.values())
                if name or flag != "likelihood":
                    for quantity in chosen:
                        written[quantity][flag] = _value(flag, value)
        return {text: Reporting(**one) for text, one in written.items()}  # type: ignore[arg-type]

    @property
    def usual_likelihood(self) -> str | None:
        plain = [text for text in self.likelihood or () if "=" not in text]
        return plain[-1] if plain else None


def _value(flag: str, text: str) -> object:
    if flag == "weekday":
        if text not in ("fitted", "drifting"):
            raise unknown_name("choice in --weekday", text, ("fitted", "drifting"))
        return text == "fitted" or text
    if text[:1].isalpha():
        return text
    numbers = [arguments.number(part, f"--{flag}") for part in text.split(",")]
    return numbers[0] if len(numbers) == 1 and flag != "completeness" else numbers


@dataclasses.dataclass(frozen=True)
class UnknownOptions:
    """What is estimated."""

    free: Annotated[
        Texts,
        option(
            "--free",
            "NAME",
            "A parameter, schedule or starting value to estimate, or origin for the start date. "
            "Repeats.",
        ),
    ] = None
    drift: Annotated[
        Texts,
        option(
            "--drift",
            "NAME[=EVERY]",
            "Estimate a parameter as a random walk, with a step every 7 units of time or EVERY.",
        ),
    ] = None
    shared: Annotated[
        Texts, option("--shared", "NAME", "With --by: one value for all regions. Repeats.")
    ] = None
    pooled: Annotated[
        Texts, option("--pooled", "NAME", "With --by: values that regions draw from one spread.")
    ] = None
    bounds: Annotated[Texts, option("--bounds", "NAME=LO:HI", "Limit an unknown. Repeats.")] = None
    prior: Annotated[
        Texts, option("--prior", "NAME=PRIOR", "Such as gamma='lognormal(0.2,0.5)'. Repeats.")
    ] = None

    def drifting(self, model: Model) -> Model:
        """The model, with each parameter of --drift a random walk from its value at time 0."""
        from jaxepi.core import dynamics, paths
        from jaxepi.core.random_walk import RandomWalk

        for text in arguments.names(self.drift):
            name, _, every = (part.strip() for part in text.partition("="))
            if name not in model.parameters:
                raise paths.no_such(model, "parameter in --drift", name, model.parameters)
            if every or not isinstance(model.parameters[name], RandomWalk):
                initial = dynamics.at_time(model, 0.0).parameters[name]
                walk = RandomWalk(initial, arguments.number(every or "7", f"--drift {name}"))
                model = model.replace({name: walk})
        return model

    def merged(self, from_file: Mapping[str, object]) -> dict[str, object]:
        """The model file's arguments of `fit`. Flags replace its lists, and add to its tables."""
        bounds = arguments.pairs(self.bounds, "--bounds", "beta=0:2")
        tables = {
            "bounds": {name: _pair(name, text) for name, text in bounds.items()},
            "priors": arguments.pairs(self.prior, "--prior", "gamma='lognormal(0.2,0.5)'"),
        }
        merged = dict(from_file)
        for key, table in tables.items():
            merged[key] = old | table if isinstance(old := merged.get(key), dict) else table
        walks = [text.partition("=")[0].strip() for text in arguments.names(self.drift)]
        for key in ("free", "shared", "pooled"):
            old = old if isinstance(old := merged.get(key, []), list) else [old]
            merged[key] = (arguments.names(getattr(self, key)) or old) + walks * (key == "free")
        return merged


@dataclasses.dataclass(frozen=True)
class FilterOptions:
    """A fit with chance."""

    stochastic: Annotated[
        str | None,
        option("--stochastic", "exact|binomial", "Fit random flows, by a particle filter."),
    ] = None
    dt: chance.Dt = None
    noise: chance.Noise = None
    max_events: chance.MaxEvents = None
    particles: Annotated[
        int | None, option("--particles", "N", "Default: from 2,000 to 32,000, as needed.")
    ] = None
    states: Annotated[
        Path | None, option("--states", "FILE", "Draw the filtered states of --stochastic.")
    ] = None

    def chosen(self, uncertainty: str | None) -> dict[str, object]:
        """The arguments of `fit`."""
        if self.stochastic is None and self.states:
            raise InputError("--states draws a particle filter's states. Add --stochastic.")
        if self.stochastic and uncertainty in ("profile", "bootstrap"):
            raise InputError(f"A stochastic fit has no {uncertainty}. Use --uncertainty curvature.")
        names = ("stochastic", "dt", "max_events", "particles")
        return {"noise": chance.noise(self.noise), **{name: getattr(self, name) for name in names}}


Origin = Annotated[
    str | None, option("--origin", "TIME", "The date or number at which the model starts.")
]
Interval = Annotated[
    str | None,
    option("--interval", "LENGTH|previous", "The time that each count of new cases covers."),
]
Inits = Annotated[
    Path | None,
    option("--inits", "FILE", "With --by: a table of each region's population or starting values."),
]
Starts = Annotated[
    int | None, option("--starts", "N", "How many starts to try. Default: until several agree.")
]
Uncertainty = Annotated[
    str | None,
    option("--uncertainty", "METHOD", "Add 95% intervals: curvature, profile or bootstrap."),
]
Rt = Annotated[bool, option("--rt", None, "Add Rt with its 95% band, as a drifting fit does.")]
Ahead = Annotated[float, option("--ahead", "T", "Forecast this far past the end of the data.")]
Out = Annotated[Path | None, option("--out", "FILE.json", "Save the fit, for --fit and load_fit.")]
Residuals = Annotated[Path | None, option("--residuals", "FILE", "Draw the residuals.")]


def command(
    *,
    source: arguments.ModelOptions,
    data: data_options.DataOptions,
    series: SeriesOptions,
    unknowns: UnknownOptions,
    filtering: FilterOptions,
    inits: Inits = None,
    origin: Origin = None,
    interval: Interval = None,
    starts: Starts = None,
    seed: options.Seed = 0,
    uncertainty: Uncertainty = None,
    rt: Rt = False,
    ahead: Ahead = 0,
    out: Out = None,
    residuals: Residuals = None,
    show: output.OutputOptions,
) -> None:
    """Estimate a model's parameters from case data.

    A model file may hold these choices in a [fit] table. The exit status is 1 if the fit did not
    converge.

    \b
    Examples:
      jaxepi fit sir school.csv --init S=762 --init I=1 --observe I=infected --free beta,gamma
      jaxepi fit sir weekly.csv --init S=50000 --init I=5 --free beta --set gamma=1/5 \\
          --observe "reporting * incidence(infection) = cases" --likelihood negative_binomial \\
          --ahead 28 --plot forecast.png --out fit.json
      jaxepi fit sir daily.csv --init S=5e6 --init I=50 --set gamma=1/5 --drift beta --free I \\
          --observe "incidence(infection) = cases" --likelihood robust --share 0.4 \\
          --delay "gamma(5,3)" --weekday fitted --plot rt.png
      jaxepi fit sir school.csv --init S=762 --init I=1 --observe I=infected --free beta,gamma \\
          --likelihood negative_binomial --stochastic binomial --dt 0.1 --states states.png
    """
    show.check(out, [".json"], pictures=[residuals, filtering.states])
    if data.by and (out or show.plot or residuals or filtering.states):
        raise InputError(
            "--out, --plot, --residuals and --states take one fit. Use --where in place of --by."
        )
    if inits and not data.by:
        raise InputError("--inits has a row for each region. Name their column with --by.")
    with_chance = filtering.chosen(uncertainty)
    chosen = source.choose()
    from jaxepi.core.inputs import initial_state
    from jaxepi.inference import StochasticFit, fit, fit_options, read_inits
    from jaxepi.inference.observation import quantities
    from jaxepi.inference.uncertainty import derived, intervals, prediction

    intervals.check_method(uncertainty or "curvature")
    prediction.check_ahead(ahead)
    # Only a catalogue model brings its own span.
    from_file = fit_options(source.model) if chosen.until is None else {}
    observe, model = (
        series.reportings(from_file.get("observe", {})),
        unknowns.drifting(chosen.model),
    )
    asked = unknowns.merged(from_file) | {"observe": observe, "starts": starts, "seed": seed}
    is_number = interval not in (None, "previous")
    flags = {
        "likelihood": series.usual_likelihood,
        "origin": origin,
        "interval": arguments.number(str(interval), "--interval") if is_number else interval,
        "revisions": None if data.revisions == "drop" else data.revisions,
        "dumps": None if data.dumps == "keep" else data.dumps,
    }
    if not any(quantities.parse(model, text).has("incidence") for text in observe):
        asked.setdefault("origin", data.start)
    asked |= {name: value for name, value in (flags | with_chance).items() if value is not None}
    cases = data.read(list(dict.fromkeys(c for how in observe.values() for c in how._columns)))
    # R0's program compiles on another core while the fit's does.
    pool = ThreadPoolExecutor(1)
    pool.submit(derived.r0_of, model, initial_state(model, chosen.init), {})
    pool.shutdown(wait=False)
    init = read_inits(inits, data.by, model, chosen.init) if inits and data.by else chosen.init
    found = fit(model, init, cases, **asked)  # type: ignore[arg-type]

    fits = (
        {str(name): one for name, one in found.items()} if isinstance(found, dict) else {"": found}
    )
    method = "bootstrap" if uncertainty == "bootstrap" else "curvature"
    tables = {n: _tables(one, uncertainty, rt, ahead, method, seed) for n, one in fits.items()}
    failed = [name for name, one in fits.items() if not one.converged]
    from jaxepi.report import fit as report

    if show.as_json:
        documents = {name: report.document(one, **tables[name]) for name, one in fits.items()}
        whole = {"regions": documents, "converged": not failed} if data.by else documents[""]
        output.print_json(whole)
    else:
        print(report.regions_text(data.by, fits) if data.by else report.fit_text(fits[""], False))
        for name, extra in tables.items():
            print(report.tables_text(fits[name], name, **extra), end="")
    if not isinstance(found, dict):
        show.save(found.save, None if failed else out)
        show.figure(functools.partial(found.plot, ahead, method=method, seed=seed))
        if residuals is not None:
            show.figure(found.plot_residuals, residuals)
        if filtering.states is not None and isinstance(found, StochasticFit):
            show.figure(found.filtered.plot, filtering.states)
    if failed:
        which, unsaved = f" of {', '.join(failed)}", f" {out} was not written."
        raise SolveError(f"The fit{which * bool(data.by)} did not converge.{unsaved * bool(out)}")


def _pair(name: str, text: str) -> tuple[float | str | None, ...]:
    if len(ends := [end.strip() for end in text.split(":")]) != 2:
        raise InputError(f"Write --bounds as in --bounds beta=0:2, not {name}={text}.")

    def value(end: str) -> float | str:
        is_date = name == "origin" and end[1:].count("-") == 2
        return end if is_date else arguments.number(end, f"--bounds {name}")

    return tuple(value(end) if end else None for end in ends)


def _tables(
    found: Fit, uncertainty: str | None, rt: bool, ahead: float, method: str, seed: int
) -> dict[str, pd.DataFrame]:
    from jaxepi.inference.drift.result import DriftFit

    if not found.converged:
        return {}
    tables = {"intervals": found.intervals(method=uncertainty, seed=seed)} if uncertainty else {}
    if rt or (isinstance(found, DriftFit) and found.model.infected):
        tables["rt"] = found.rt()
    if ahead:
        tables["forecast"] = found.forecast(ahead, method=method, seed=seed)
    return tables
