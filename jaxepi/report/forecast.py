"""Tables and figures of forecasts and backtests. Matplotlib is imported only to draw."""

from __future__ import annotations

import math
from collections.abc import Sequence
from html import escape
from typing import TYPE_CHECKING

import numpy as np

from jaxepi.core.errors import unknown_name
from jaxepi.data.cases import plain_times
from jaxepi.forecasting.result import quantiles_of
from jaxepi.forecasting.scores import LEVELS
from jaxepi.report.tables import html_table, text_table

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from jaxepi.forecasting import Backtest, Forecast

_MOST_PANELS = 12
_BANDS = (95, 80, 50)
_WIDEST_LINEAR = 20


def plain_rows(table: pd.DataFrame) -> tuple[list[str], list[tuple]]:
    """A table's header and rows, with its named labels first and dates as text."""
    flat = table.reset_index(drop=table.index.names == [None])
    columns = [column.to_numpy() for _, column in flat.items()]
    cells = [
        plain_times(x.astype("M8[D]") if x.dtype.kind == "M" else x)
        if x.dtype.kind in "Mf"
        else x.tolist()
        for x in columns
    ]
    return list(map(str, flat.columns)), list(zip(*cells, strict=True))


def table_text(table: pd.DataFrame) -> str:
    return text_table(*plain_rows(table))


def html(forecast: Forecast) -> str:
    return f"<p>{escape(forecast.method)}</p>{html_table(*plain_rows(forecast.to_pandas()))}"


def backtest_text(found: Backtest) -> str:
    index = found.scores.index
    dates = index.unique("date")
    labels = [by for by in ("horizon", "series", "region") if len(index.unique(by)) > 1]
    heading = (
        f"{found.method} {len(found.scores):,} forecasts from {len(dates)} date(s).\n"
        "A relative WIS under 1 beats repeating the last count. Bias is in log(1 + count)."
    )
    return "\n\n".join(
        [heading, *(table_text(found.summary(by).round(2)) for by in [None, *labels])]
    )


def _fan(
    ax: Axes, times: np.ndarray, quantiles: np.ndarray, colour: str, label: str | None
) -> None:
    for band in _BANDS:
        low = LEVELS.index((100 - band) / 200)
        ax.fill_between(
            times, quantiles[:, low], quantiles[:, -1 - low], color=colour, alpha=0.17, lw=0
        )
    ax.plot(times, quantiles[:, len(LEVELS) // 2], color=colour, label=label)


def _time_axis(ax: Axes, times: np.ndarray) -> None:
    from matplotlib import dates

    if times.dtype.kind == "M":
        ax.xaxis.set_major_locator(locator := dates.AutoDateLocator(minticks=3, maxticks=7))
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))


def fan_chart(forecast: Forecast, regions: Sequence[str] | None, beside: Forecast | None) -> Figure:
    from jaxepi.report import style

    regions = [regions] if isinstance(regions, str) else regions
    for region in set(regions or ()) - set(forecast.regions):
        raise unknown_name("region", region, map(str, forecast.regions))
    recent = slice(-max(26, 4 * len(forecast.times)), None)
    pairs = [(r, s) for r, s in forecast._each() if not regions or forecast.regions[r] in regions]
    title = "Median, and bands of 50%, 80% and 95%"
    if not regions and len(pairs) > _MOST_PANELS:
        title += f": the {_MOST_PANELS} largest of {len(pairs)}"
        pairs.sort(key=lambda pair: -np.nansum(forecast.past[pair[0], :, recent]))
        del pairs[_MOST_PANELS:]
    columns = math.ceil(math.sqrt(len(pairs))) or 1
    size = style.SIZE if len(pairs) == 1 else (4.0, 2.8)
    figure, axes = style.panels(math.ceil(len(pairs) / columns) or 1, columns, size)
    for ax, (r, s) in zip(axes, pairs, strict=False):
        past = forecast.past[r, s, recent]
        # Counts of 0 lie on the axis. Only revisions, which are below it, need clipping.
        look = {"color": style.INK, "lw": 0.8, "clip_on": bool(np.any(past < 0))}
        ax.plot(forecast.past_times[recent], past, ".-", label="reported", **look)
        for one, colour, label in zip(
            (forecast, beside), style.COLOURS, ("forecast", "scenario"), strict=False
        ):
            if one is not None:
                _fan(ax, one.times, quantiles_of(one.paths[:, r, s], LEVELS), colour, label)
        ax.set(ylim=(0, None), ylabel=style.plain(forecast.series[s]))
        ax.set_title(style.plain(forecast.regions[r] or ""), fontsize="medium")
        _time_axis(ax, forecast.times)
    for ax in axes[len(pairs) :]:
        ax.set_visible(False)
    figure.suptitle(title, fontsize="medium")
    if len(pairs) > 1:
        entries = axes[0].get_legend_handles_labels()
        figure.legend(*entries, loc="outside lower center", ncols=3, frameon=False)
    else:
        style.legend(axes[0])
    return figure


def backtest_figure(found: Backtest) -> Figure:
    import pandas as pd

    from jaxepi.report import style

    figure, (fans, by_date, by_horizon, calibration) = style.panels(2, 2, (5.4, 3.4))
    observed = found.scores["observed"]
    largest = max(observed.groupby(["region", "series"]), key=lambda pair: np.sum(pair[1]))[0]
    assert isinstance(largest, tuple)
    counts = observed.xs(largest, level=("region", "series")).groupby("time").first()
    fans.plot(counts.index, counts, ".-", color=style.INK, lw=0.8)
    issued = list(found.quantiles.xs(largest, level=("region", "series")).groupby("date"))
    for _, one in issued[:: math.ceil(len(issued) / 20)]:
        _fan(
            fans,
            one.index.get_level_values("time").to_numpy(),
            one.to_numpy(),
            style.COLOURS[0],
            None,
        )
    # Over a narrow range a logarithmic axis would have one tick, or none.
    least, most = np.nanmin(counts.to_numpy()), np.nanmax(counts.to_numpy())
    if most > _WIDEST_LINEAR * least:
        fans.set_yscale("symlog", linthresh=max(least, most / 1e4, 1e-3))
    else:
        fans.set_ylim(0, min(fans.get_ylim()[1], 3 * most or 1))
    fans.set(title=style.plain(f"Past forecasts: {', '.join(largest)}"))

    means = pd.DataFrame(found.scores.groupby("date").mean())
    by_date.plot(means.index, means["baseline_wis_log"], ".-", color="grey", label="flat baseline")
    by_date.plot(means.index, means["wis_log"], ".-", color=style.COLOURS[0], label="forecast")
    by_date.set(title="WIS on log(1 + count), by date", ylim=(0, None))
    for ax in (fans, by_date):
        _time_axis(ax, means.index.to_numpy())

    table = found.summary("horizon")
    by_horizon.axhline(1, color="grey", label="flat baseline")
    by_horizon.plot(
        table.index,
        table["relative_wis_log"],
        "o-",
        color=style.COLOURS[0],
        label="on log(1 + count)",
    )
    by_horizon.plot(
        table.index, table["relative_wis"], "s-", color=style.COLOURS[1], label="on counts"
    )
    by_horizon.set(title="Relative WIS", xlabel="periods ahead", ylim=(0, None))
    by_horizon.locator_params("x", integer=True)

    quantiles, y = found.quantiles.loc[observed.index].to_numpy(), observed.to_numpy()[:, None]
    below = np.mean((y < quantiles) + (y == quantiles) / 2, axis=0)
    calibration.plot([0, 1], [0, 1], color="grey")
    calibration.plot(LEVELS, below, ".-", color=style.COLOURS[0])
    calibration.set(
        title="Calibration", xlabel="level of the quantile", ylabel="share of counts below"
    )
    style.legend(by_date)
    style.legend(by_horizon)
    return figure
