"""What all pictures share: axes, colours, labels and the choice of a time."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator

from gridplan._errors import CaseError
from gridplan.case._inputs import Inputs
from gridplan.case._labels import positions
from gridplan.case._schema import TIME
from gridplan.solvers._arrays import Array

# Okabe and Ito's colours, which most kinds of colour blindness tell apart.
BLUE, RED, GREEN, GREY = "#0072B2", "#D55E00", "#009E73", "#999999"
COLOURS = (BLUE, "#E69F00", GREEN, RED, "#CC79A7", "#56B4E9", "#F0E442", "#332288")


def axes(ax: Axes | None, title: str, x: str = "", y: str = "") -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(8, 4.5), layout="constrained")[1]
    elif not isinstance(ax, Axes):
        raise CaseError(f"ax must be one Matplotlib Axes, not {type(ax).__name__}.")
    ax.set_title(title, loc="left")
    ax.set(xlabel=x, ylabel=y, axisbelow=True)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(axis="y", color="0.92")
    return ax


def literal(name: object) -> str:
    """A user's name as plain text, and short enough for a legend."""
    text = " ".join(str(name).split())
    text = text if len(text) <= 32 else f"{text[:15]}…{text[-15:]}"
    # Matplotlib reads mathematics between dollars, and hides a label that starts with _.
    return ("\N{HAIR SPACE}" * text.startswith("_") + text).replace("$", r"\$")


def legend(ax: Axes, title: str | None = None, *, stacked: bool = False) -> None:
    """Beside the axes, where it hides nothing."""
    if ax.get_legend_handles_labels()[0]:
        ax.legend(
            title=title,
            loc="upper left",
            bbox_to_anchor=(1, 1),
            frameon=False,
            fontsize="small",
            reverse=stacked,
            alignment="left",
        )


def money(values: Any) -> tuple[float, str]:
    """A unit in which these amounts are short, and its name."""
    size = np.nanmax(np.abs(np.asarray(values, float)), initial=0)
    units = (
        (1e9, "billions of currency"),
        (1e6, "millions of currency"),
        (1e3, "thousands of currency"),
    )
    return next(((unit, name) for unit, name in units if size >= 10 * unit), (1.0, "currency"))


def pick(data: xr.Dataset, dimension: str, labels: Any) -> list[int]:
    """The positions of one label or of several."""
    if dimension not in data.dims:
        raise CaseError(f"The plan has no {dimension}s. Leave {dimension} out.")
    given, known = pd.Index(np.atleast_1d(np.asarray(labels, object))), data.get_index(dimension)
    found = positions(
        given, len(given), Inputs({dimension: known}, {}, False), dimension, "The plot"
    )
    return np.flatnonzero(found >= 0).tolist()


def at(data: xr.Dataset, case: xr.Dataset, **labels: Any) -> tuple[xr.Dataset, xr.DataArray, str]:
    """One year, by default the last, and any scenario or period that is named.

    Returns what is left, the share of the time that each of its scenarios and periods has, and a
    few words for the title.
    """
    weight = case.get("period_weight", case.get("period_duration", 1.0)) * case.get(
        "probability", 1.0
    )
    data = data.assign(_share=xr.ones_like(data["price"].isel(node=0, drop=True)) * weight)
    if labels.get("year") is None:
        labels["year"] = data["year"].values[-1]
    words = []
    for name in (name for name in TIME if labels.get(name) is not None):
        if len(places := pick(data, name, labels[name])) != 1:
            raise CaseError(f"A picture shows one {name}. Name one.")
        words += [f", {name} {literal(data.get_index(name)[places[0]])}"] * (data.sizes[name] > 1)
        data = data.isel({name: places})
    return data, data["_share"] / data["_share"].sum(), "".join(words)


def by_period(values: xr.DataArray, share: xr.DataArray) -> xr.DataArray:
    """Expected over the scenarios, with the periods first."""
    others = [name for name in ("scenario", "year") if name in share.dims]
    return values.weighted(share).mean(others).transpose("period", ...)


def labelled_x(ax: Axes, labels: Sequence[Any], most: int = 12) -> Array:
    """Places 0, 1, ... on the x axis that bear these labels, as many as fit."""
    texts = [literal(label) for label in labels]
    if isinstance(labels, pd.DatetimeIndex):
        days = (labels[-1] - labels[0]) / pd.Timedelta(days=1)
        texts = list(
            labels.strftime("%H:%M" if days < 1 else "%d %b %H:%M" if days < 8 else "%Y-%m-%d")
        )
    inches = ax.bbox.width / ax.figure.dpi
    most = min(most, max(3, int(2 * inches)))
    ax.xaxis.set_major_locator(
        MaxNLocator(most, integer=True, min_n_ticks=1, steps=[1, 2, 3, 6, 10])
    )
    ax.xaxis.set_major_formatter(
        FuncFormatter(lambda x, _: texts[int(x)] if 0 <= x < len(texts) and x % 1 == 0 else "")
    )
    # About ten letters fit in an inch.
    if max(map(len, texts), default=0) * min(most, len(texts)) > 10 * inches:
        ax.tick_params(axis="x", labelrotation=30, labelrotation_mode="xtick")
    room = 0.5 if len(texts) > 1 else 1.5
    ax.set_xlim(-room, len(texts) - 1 + room)
    return np.arange(len(texts))


def steps(ax: Axes, upper: Array, lower: Array | None = None, **style: Any) -> None:
    """A line or an area that holds each value over its whole period."""
    edges = np.arange(len(upper) + 1) - 0.5
    ax.stairs(upper, edges, baseline=lower, fill=lower is not None, **style)


def largest(table: pd.DataFrame, rest: str) -> pd.DataFrame:
    """As many columns as there are colours, and the sum of the others."""
    table = table.loc[:, table.abs().max() > 1e-7]
    order = table.abs().sum().sort_values(ascending=False, kind="stable").index
    kept, others = table[order[: len(COLOURS)]], table[order[len(COLOURS) :]]
    kept = kept.set_axis([literal(name) for name in kept], axis=1)
    return (
        kept.join(
            others.sum(axis=1).rename(
                f"{others.shape[1]} other {rest}"[: -1 if others.shape[1] == 1 else None]
            )
        )
        if others.size
        else kept
    )
