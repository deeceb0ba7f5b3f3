"""`jaxepi forecast`: the next reports, from a file of counts."""

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from jaxepi.cli import arguments, options
from jaxepi.cli.data_options import DataOptions
from jaxepi.cli.options import option
from jaxepi.cli.output import OutputOptions, print_json
from jaxepi.core.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from jaxepi.forecasting import Forecast

Text = str | None
Texts = list[str] | None


@dataclasses.dataclass(frozen=True)
class ForecastOptions:
    """The flags that `forecast` and `backtest` share."""

    column: Annotated[Texts, option("--column", "COLUMN", "A series to forecast. Repeats.")] = None
    population: Annotated[Text, option("--population", "N", "The number of people.")] = None
    populations: Annotated[
        Path | None, option("--populations", "FILE", "A table of the --by column and population.")
    ] = None
    periods: Annotated[int, option("--periods", "N", "How many reports to forecast.")] = 4
    kind: Annotated[
        Text, option("--kind", "KIND", "incidence, cumulative or prevalence. Default: a guess.")
    ] = None
    unit: Annotated[Text, option("--unit", "day|week|month", "Of times that are numbers.")] = None
    completeness: Annotated[
        Text, option("--completeness", "SHARES", "How complete the last counts are: 0.97,0.9.")
    ] = None
    model: Annotated[
        Text, option("--model", "MODEL", "A name from `jaxepi models`, or a file. Default: SIRS.")
    ] = None
    settings: options.Set = None
    init: options.Init = None
    infected: options.Infected = None
    drift: Annotated[Text, option("--drift", "NAME", "The parameter that drifts.")] = None
    observe: Annotated[
        Texts, option("--observe", "QUANTITY=COLUMN", "What a column reports. Repeats.")
    ] = None
    share: Annotated[float | None, option("--share", "X", "The share reported, if known.")] = None
    paths: Annotated[int, option("--paths", "N", "How many sample paths to draw.")] = 2000
    seed: options.Seed = 0

    def arguments(self, data: DataOptions) -> dict:
        """The arguments of `je.forecast`."""
        if (self.population is None) == (self.populations is None):
            raise InputError("Give either --population N or --populations FILE.")
        if (data.revisions, data.dumps) != (DataOptions.revisions, DataOptions.dumps):
            raise InputError(
                "A forecast blanks negative counts and gives outliers little weight by itself. "
                "Leave --revisions and --dumps out."
            )
        same = ("periods", "kind", "unit", "drift", "share", "paths", "seed")
        found = {name: getattr(self, name) for name in same}
        found["population"] = self.populations or arguments.number(
            str(self.population), "--population"
        )
        found["observe"] = arguments.pairs(self.observe, "--observe", "incidence(onset)=cases")
        if text := self.completeness:
            shares = (arguments.number(part, "--completeness") for part in text.split(","))
            found["completeness"] = text if "(" in text else list(shares)
        if self.model:
            given = arguments.ModelOptions(self.model, self.settings, self.init, self.infected)
            chosen = given.choose()
            found |= {"model": chosen.model, "init": chosen.init or None}
        elif self.settings or self.init or self.infected:
            raise InputError("--set, --init and --infected change a --model. Name one.")
        sources, read = data.arguments()
        return {"data": sources, "columns": self.column, **found, **read}


def records(table: "pd.DataFrame") -> list[dict[str, object]]:
    """A table's rows for JSON, with times as the data write them."""
    from jaxepi.report.forecast import plain_rows

    header, rows = plain_rows(table)
    return [dict(zip(header, row, strict=True)) for row in rows]


def _forecasts(found: "Forecast") -> list[dict[str, object]]:
    labels = ("region", "series", "time")
    return [
        {name: row.pop(name, None) for name in labels} | {"quantiles": row}
        for row in records(found.quantiles())
    ]


def command(
    *,
    data: DataOptions,
    how: ForecastOptions,
    as_of: Annotated[Text, option("--as-of", "DATE", "Use only what was known then.")] = None,
    total: Annotated[bool, option("--total", None, "Also forecast the sum of regions.")] = False,
    above: Annotated[
        float | None, option("--above", "COUNT", "Also give the chance of passing this count.")
    ] = None,
    peak: Annotated[
        bool, option("--peak", None, "Also give each period's chance of the peak.")
    ] = False,
    scenario: Annotated[
        Texts, option("--scenario", "NAME=FACTOR", "Also multiply a parameter: contacts=0.7.")
    ] = None,
    scenario_from: Annotated[
        Text, option("--scenario-from", "DATE", "Its first day. Default: at once.")
    ] = None,
    out: Annotated[
        Path | None, option("--out", "FILE", "Write the quantiles: .csv or .tsv.")
    ] = None,
    hubverse: Annotated[
        Path | None, option("--hubverse", "FILE", "Write a forecast hub's file: .csv.")
    ] = None,
    target: Annotated[Texts, option("--target", "NAME", "The hub's name for each series.")] = None,
    output: OutputOptions,
) -> None:
    """Forecast the next reports, with bands.

    \b
    Examples:
      jaxepi forecast cases.csv --column cases --population 5e6 --plot fan.png
      jaxepi forecast flu.csv --column value --by location --populations places.csv \\
          --hubverse 2025-01-04-team-model.csv --target "wk inc flu hosp"
      jaxepi forecast cases.csv --column cases --population 5e6 --scenario contacts=0.7
    """
    output.check(out)
    output.check(hubverse, (".csv",))
    if out and hubverse and out.resolve() == hubverse.resolve():
        raise InputError("Two outputs have the same file name. Give each its own.")
    factors = arguments.numbers(scenario, "--scenario", "contacts=0.7")
    if (scenario_from and not factors) or (target and not hubverse):
        raise InputError("--scenario-from needs --scenario, and --target needs --hubverse.")
    given = how.arguments(data)
    from jaxepi.forecasting import forecast
    from jaxepi.report.forecast import table_text

    found = forecast(**given, as_of=as_of)
    parts = {"forecasts": found} | ({"total": found.total()} if total else {})
    if factors:
        names = {"forecasts": "scenario", "total": "scenario_total"}
        parts |= {names[name]: one.scenario(factors, scenario_from) for name, one in parts.items()}
    document: dict[str, object] = {"method": found.method, "warnings": found.warnings}
    texts = []
    for name, one in parts.items():
        table, rows = one.to_pandas(), _forecasts(one)
        chances = {"peak": one.peak()["chance"]} if peak else {}
        if above is not None:
            passing = one.chance_above(above)
            chances |= {"above": passing["chance"], "above_by_then": passing["by_then"]}
        for key, values in chances.items():
            table[key] = values.to_numpy().round(3)
            for row, value in zip(rows, values, strict=True):
                row[key] = value
        document[name] = rows
        texts.append(f"{one.method}\n\n{table_text(table)}")
    output.save(lambda path, **kw: found.save_hubverse(path, target, **kw), hubverse)
    output.table(found.quantiles, out)
    output.figure(lambda: found.plot(beside=parts.get("scenario")))
    if output.as_json:
        print_json(document)
    else:
        print(*texts, sep="\n\n")
