"""`jaxepi backtest`: how the forecast would have done."""

import sys
from pathlib import Path
from typing import Annotated

from jaxepi.cli.data_options import DataOptions
from jaxepi.cli.forecast import ForecastOptions, Text, records
from jaxepi.cli.options import option
from jaxepi.cli.output import OutputOptions, print_json


def _show_progress(done: int, dates: int) -> None:
    print(f"\r{done} of {dates} dates", end="\n" * (done == dates), file=sys.stderr, flush=True)


def command(
    *,
    data: DataOptions,
    how: ForecastOptions,
    first: Annotated[Text, option("--from", "DATE", "The first date to forecast from.")] = None,
    last: Annotated[Text, option("--to", "DATE", "The last date to forecast from.")] = None,
    every: Annotated[int, option("--every", "N", "The periods between forecasts.")] = 1,
    scheduler: Annotated[
        Text, option("--scheduler", "ADDRESS", "Run on this dask.distributed cluster.")
    ] = None,
    out: Annotated[
        Path | None, option("--out", "FILE", "Write each forecast's scores: .csv or .tsv.")
    ] = None,
    output: OutputOptions,
) -> None:
    """Forecast from past dates, and score the forecasts against the flat baseline.

    Each forecast sees only what was known on its date, by the column as_of if there is one.

    \b
    Examples:
      jaxepi backtest cases.csv --column cases --population 5e6 --from 2024-10-01
      jaxepi backtest flu.csv --column value --by location --populations places.csv \\
          --from 2024-11-20 --plot scores.png
    """
    output.check(out)
    given = how.arguments(data)
    from jaxepi.forecasting import backtest
    from jaxepi.report.forecast import backtest_text

    progress = _show_progress if sys.stderr.isatty() else None
    found = backtest(
        **given, first=first, last=last, every=every, client=scheduler, progress=progress
    )
    output.table(lambda: found.scores, out)
    output.figure(found.plot)
    if not output.as_json:
        print(backtest_text(found))
        return

    def entries(by: str | None) -> list[dict[str, object]]:
        rows = records(found.summary(by))
        for row in rows:
            row["coverage"] = {band: row.pop(f"coverage_{band}") for band in ("50", "95")}
        return rows

    groups = {f"by_{by}": entries(by) for by in ("horizon", "region", "series", "date")}
    print_json(entries(None)[0] | groups | {"method": found.method, "warnings": found.warnings})
