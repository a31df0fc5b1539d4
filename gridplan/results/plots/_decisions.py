"""Pictures of a decision: its money, its risk, its proof and its alternatives."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from gridplan.results._accounts import WELFARE
from gridplan.results.plots._style import (
    BLUE,
    COLOURS,
    GREEN,
    GREY,
    RED,
    axes,
    labelled_x,
    largest,
    legend,
    literal,
    money,
    steps,
)

_PARTIES = {
    "consumers": ("consumer_surplus",),
    "producers": ("producer_surplus",),
    "congestion rent": ("merchandising_surplus",),
    "network tariffs": ("volumetric_revenue", "capacity_revenue"),
    "carbon tax": ("tax_revenue",),
    "climate damage": ("damage",),
    "cost of lines": ("line_cost",),
    "imbalance cost": ("imbalance_cost",),
}


def gains(data: xr.Dataset) -> pd.Series:
    """What each party has of the welfare, net of any imbalance cost."""
    return pd.Series(
        {
            party: sum(
                WELFARE.get(name, -1) * data[name].sum().item() for name in names if name in data
            )
            for party, names in _PARTIES.items()
        }
    )


def draw_gains(ax: Axes | None, change: pd.Series, against: str) -> Axes:
    total = change.sum()
    change = change.where(change.abs() > 1e-9 * change.abs().max(), 0)
    change = change[(change != 0) | change.index.isin(["consumers", "producers"])]
    unit, name = money([*change, total])
    ax = axes(ax, f"Who gains and who pays, against {against}", f"discounted change ({name})")
    values, places = np.r_[change, total] / unit, np.arange(len(change) + 1)
    last = places == len(change)
    for label, mask, colour in (
        ("gains", ~last & (values >= 0), BLUE),
        ("pays", ~last & (values < 0), RED),
        ("sum", last, "0.3"),
    ):
        if mask.any():
            ax.bar_label(
                ax.barh(places[mask], values[mask], color=colour, label=label),
                fmt="{:+,.4g}",
                padding=3,
                fontsize="small",
            )
    ax.set_yticks(places, [*change.index, "welfare"])
    ax.yaxis.set_inverted(True)
    ax.axvline(0, color="black", linewidth=0.8)
    ax.grid(False)
    ax.use_sticky_edges = False
    ax.margins(x=min(0.6, ax.figure.dpi / ax.bbox.width))  # Room for the numbers.
    legend(ax)
    return ax


def draw_investment(ax: Axes | None, built: pd.DataFrame, years: pd.Index) -> Axes:
    names = (
        built["kind"].where(built["kind"].isin(["unit", "storage"]), "line") + " " + built["asset"]
    )
    table = built["cost"].groupby([built["year"], names]).sum().unstack().reindex(years).fillna(0)
    unit, name = money(table.sum(axis=1))
    ax = axes(ax, "Investment", "year of building", f"discounted cost ({name})")
    places, below = labelled_x(ax, years), np.zeros(len(years))
    for (label, cost), colour in zip(
        largest(table / unit, "assets").items(), (*COLOURS, GREY), strict=False
    ):
        ax.bar(
            places, cost, 0.6, below, color=colour, label=label, edgecolor="white", linewidth=0.5
        )
        below = below + cost.to_numpy()
    ax.set_xlim(-1, len(years))
    ax.set_ylim(top=1.05 * below.max() if below.max() > 0 else 1)
    if not below.any():
        ax.text(
            0.5,
            0.5,
            "Nothing is built." if built.empty else "It costs nothing.",
            ha="center",
            transform=ax.transAxes,
        )
    legend(ax, stacked=True)
    return ax


def draw_shares(
    ax: Axes | None, tested: xr.DataArray, promised: xr.DataArray | float | None, what: str
) -> Axes:
    """Over all years and periods, in the worst scenario."""
    times = [name for name in ("year", "period") if tested.sizes[name] > 1] or ["period"]
    ax = axes(ax, "Reliability", " and ".join(times), f"samples in which {what} (%)")

    def in_a_row(values: xr.DataArray) -> pd.Series:
        return 100 * values.min([name for name in values.dims if name not in times]).to_series()

    shares = in_a_row(tested)
    labels = (
        shares.index if len(times) == 1 else [f"{year}, {period}" for year, period in shares.index]
    )
    ax.plot(
        labelled_x(ax, labels),
        shares.to_numpy(),
        "o",
        markersize=6 if len(shares) < 50 else 2,
        color=BLUE,
        label="tested",
    )
    if promised is not None:
        steps(
            ax,
            in_a_row(0 * tested + promised).to_numpy(),
            color=RED,
            linestyle="--",
            linewidth=1.5,
            label="guaranteed",
        )
    ax.use_sticky_edges = False
    legend(ax)
    return ax


def draw_lost_load(
    ax: Axes | None, hours: xr.DataArray, standard: float | dict[str, float]
) -> Axes:
    """In the worst year, at the nodes that lose most."""
    ax = axes(ax, "Loss of load", "node", "expected hours with unserved load (h/a)")
    worst = (
        hours.max("year").to_series().rename(str).sort_values(ascending=False, kind="stable")[:20]
    )
    limits = (
        pd.Series(standard, dtype=float).reindex(worst.index).to_numpy()
        if isinstance(standard, dict)
        else None
    )
    places = labelled_x(ax, [*worst.index, "all"], 21)
    ax.bar(places[:-1], worst, color=BLUE, label="at the node")
    ax.bar(places[-1], hours.sum("node").max(), color="0.3", label="all nodes")
    marks = (
        np.r_[np.full(len(worst), np.nan), standard] if limits is None else np.r_[limits, np.nan]
    )
    shown = np.isfinite(marks)
    ax.hlines(
        marks[shown],
        places[shown] - 0.5,
        places[shown] + 0.5,
        color=RED,
        linewidth=2,
        label="standard",
    )
    legend(ax)
    return ax


def draw_convergence(ax: Axes | None, history: pd.DataFrame) -> Axes:
    unit, name = money(history[["objective", "bound"]].iloc[-1])
    ax = axes(ax, "Convergence", "time (s)", f"objective ({name})")
    for column, label, colour, mark in (
        ("bound", "bound", RED, "v"),
        ("objective", "best plan", BLUE, "^"),
    ):
        ax.plot(
            history["seconds"],
            history[column] / unit,
            color=colour,
            label=label,
            drawstyle="steps-post",
            marker=mark,
            markevery=[-1],
        )
    ax.set_xlim(left=0)
    ax.ticklabel_format(axis="y", useOffset=False)
    legend(ax)
    return ax


def draw_frontier(
    ax: Axes | None, table: pd.DataFrame, marked: tuple[float, float] | None = None
) -> Axes:
    unit, name = money(table["cost"])
    ax = axes(
        ax, "Cost against accommodation", f"cost of lines ({name})", "guaranteed utilisation (%)"
    )
    cost, share, picked = (
        table["cost"] / unit,
        100 * table["utilisation_probability"],
        table["weight_from"].notna(),
    )
    ax.plot(cost, share, drawstyle="steps-post", color="0.75")
    ax.plot(cost[picked], share[picked], "o", color=BLUE, label="best from the weight shown")
    if not picked.all():
        ax.plot(
            cost[~picked],
            share[~picked],
            "o",
            color=BLUE,
            markerfacecolor="white",
            label="best at no weight",
        )
    last = -np.inf
    for k in table.index[picked]:
        if cost[k] - last >= np.ptp(cost) / 12:
            ax.annotate(
                literal(
                    f"{table.at[k, 'weight_from']:,.0f}"
                    if 100 < table.at[k, "weight_from"] < 1e7
                    else f"{table.at[k, 'weight_from']:.3g}"
                ),
                (cost[k], share[k]),
                xytext=(0, 9),
                textcoords="offset points",
                ha="center",
                fontsize="small",
            )
            last = cost[k]
    if marked is not None:
        ax.plot(
            marked[0] / unit,
            100 * marked[1],
            "o",
            markersize=13,
            markerfacecolor="none",
            color=GREEN,
            markeredgewidth=2,
            label="this plan",
        )
    ax.margins(0.08, 0.12)
    legend(ax)
    return ax
