"""Pictures of one year's operation: prices, dispatch, ranges and feeder voltages."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.ticker import MaxNLocator

from gridplan.case._feeders import Feeders
from gridplan.case._inputs import Inputs
from gridplan.results.plots._style import (
    BLUE,
    COLOURS,
    GREY,
    RED,
    axes,
    by_period,
    labelled_x,
    largest,
    legend,
    literal,
    steps,
)


def draw_prices(ax: Axes | None, price: xr.DataArray, when: str) -> Axes:
    """``price`` is by period and node. Many nodes are shown as their spread, or in order."""
    (periods, nodes), unit = price.shape, "price (currency/MWh)"
    if periods == 1:
        few, own = nodes <= 30, price[0].to_series()
        ax = axes(
            ax, f"Prices{when}", "node" if few else "nodes, from the cheapest to the dearest", unit
        )
        if few:
            ax.bar(labelled_x(ax, own.index, 30), own, color=BLUE, label="nodal price")
        else:
            steps(ax, np.sort(own), color=BLUE, linewidth=2, label="nodal price")
    else:
        ax = axes(ax, f"Prices{when}", "period", unit)
        for k, node in enumerate(price["node"].values if nodes <= len(COLOURS) else ()):
            # Later lines are thinner, so that equal prices all show.
            steps(
                ax,
                price.values[:, k],
                color=COLOURS[k],
                label=f"node {literal(node)}",
                linewidth=(1.2 + 0.7 * (nodes - 1 - k)) * min(1, max(0.3, 100 / periods)),
            )
        if nodes > len(COLOURS):
            least, low, middle, high, most = np.percentile(price, [0, 10, 50, 90, 100], axis=1)
            steps(ax, most, least, color=BLUE, alpha=0.15, label=f"all {nodes} nodes")
            steps(ax, high, low, color=BLUE, alpha=0.35, label="middle 80%")
            steps(ax, middle, color=BLUE, linewidth=2, label="median")
        labelled_x(ax, price.get_index("period"))
    ax.use_sticky_edges = periods == 1
    ax.autoscale(axis="y")
    legend(ax)
    return ax


def draw_dispatch(
    ax: Axes | None, inputs: Inputs, data: xr.Dataset, share: xr.DataArray, when: str
) -> Axes:
    """By carrier. Without one, a few units are shown by name, and many by node."""
    ax = axes(ax, f"Dispatch{when}", "period", "output (MW)")
    few = np.count_nonzero(~inputs.consumer) <= 2 * len(COLOURS)
    names = inputs.index["unit"].astype(str) if few else np.char.add("at node ", inputs.unit_node)
    output = by_period(data["dispatch"], share).to_pandas()
    groups = np.where(inputs.unit_carrier != "", inputs.unit_carrier, names)[~inputs.consumer]
    table = largest(
        output.loc[:, ~inputs.consumer].T.groupby(groups).sum().T,
        "kinds" if inputs.unit_carrier.any() else "units" if few else "nodes",
    )
    layers = [
        (name, own.to_numpy(), colour)
        for (name, own), colour in zip(table.items(), (*COLOURS, GREY), strict=False)
    ]
    for name, key, colour in (
        ("storage", "storage_dispatch", "#7B5B3A"),
        ("unserved", "unserved", "black"),
    ):
        if (
            key in data
            and np.abs(own := by_period(data[key], share).values.sum(axis=1)).max() > 1e-7
        ):
            layers.append((name, own, colour))
    above, below = np.zeros((2, len(output)))
    for name, own, colour in layers:
        steps(ax, above + own.clip(min=0), above, color=colour, label=name)
        steps(ax, below + own.clip(max=0), below, color=colour)
        above, below = above + own.clip(min=0), below + own.clip(max=0)
    load = xr.DataArray(
        np.broadcast_to(inputs.load, inputs.shape("node")).sum(axis=-1),
        dims=["scenario", "year", "period"],
    )
    load = load.assign_coords({name: inputs.index[str(name)] for name in share.dims}).sel(
        {name: share[name] for name in share.dims}
    )
    demand = (
        by_period(load if "scenario" in share.dims else load[0], share).values
        - output.loc[:, inputs.consumer].sum(axis=1).to_numpy()
    )
    steps(ax, demand, color="black", linewidth=1.5 if len(demand) < 200 else 0.4, label="demand")
    labelled_x(ax, output.index)
    legend(ax, stacked=True)
    return ax


def draw_ranges(
    ax: Axes | None, data: xr.Dataset, share: xr.DataArray, units: list[int], when: str
) -> Axes:
    """Those of the units together."""
    name = (
        literal(data["unit"].values[units[0]])
        if len(units) == 1
        else f"{len(units)} units together"
    )
    ax = axes(ax, f"Do-not-exceed range of {name}{when}", "period", "output (MW)")
    lower, upper, mean = (
        by_period(data[key].isel(unit=units), share).values.sum(axis=1)
        for key in ("range_lower", "range_upper", "output_mean")
    )
    steps(ax, upper, lower, color=BLUE, alpha=0.25, label="taken in full")
    steps(ax, mean, color=BLUE, linewidth=2, label="expected output")
    if len(units) == 1:
        deviation = by_period(data["output_deviation"].isel(unit=units), share).values[:, 0]
        steps(ax, mean + 2 * deviation, color=RED, linestyle="--", label="± 2 standard deviations")
        steps(ax, mean - 2 * deviation, color=RED, linestyle="--")
    labelled_x(ax, data.get_index("period"))
    ax.set_ylim(0, 1.08 * ax.get_ylim()[1])
    legend(ax)
    return ax


def draw_voltages(
    ax: Axes | None, inputs: Inputs, data: xr.Dataset, chosen: list[int], when: str
) -> Axes:
    """Along each feeder's lines, in the period in which it strays furthest from 1 p.u."""
    feeders = Feeders(inputs)
    voltage = data["local_voltage"].values.reshape(-1, inputs.size("local_node"))
    ax = axes(
        ax,
        f"Feeder voltages{when}{', worst period' * (len(voltage) > 1)}",
        "lines from the substation",
        "voltage (p.u.)",
    )
    depth = feeders.rises(np.sign(feeders.flows(np.ones(len(feeders.of_node))))).round()
    away = pd.DataFrame(np.abs(voltage - 1).T).groupby(feeders.of_node).max().to_numpy()
    chosen = sorted(chosen, key=lambda k: -away[k].max())
    for rank, k in enumerate(chosen):
        points, own = np.c_[depth, voltage[away[k].argmax()]], feeders.of_line == k
        named, label = rank < len(COLOURS), f"feeder {literal(inputs.index['feeder'][k])}"
        style: dict[str, Any] = {
            "color": COLOURS[rank] if named else GREY,
            "zorder": 3 if named else 2,
        }
        ax.add_collection(
            LineCollection(
                list(points[np.c_[feeders.start, feeders.end][own]]), linewidths=1.2, **style
            )
        )
        label = label if named else f"{len(chosen) - rank} others" if rank == len(COLOURS) else "_"
        ax.plot(*points[feeders.of_node == k].T, ".", label=label, **style)
    shown = np.isin(feeders.of_node, chosen)
    limits = [inputs.voltage_min[..., shown].max(), inputs.voltage_max[..., shown].min()]
    # A limit that is far off would flatten the picture.
    reach = max(0.02, 2 * away[chosen].max())
    for k, limit in enumerate(limit for limit in limits if abs(limit - 1) <= reach):
        ax.axhline(limit, color="black", linestyle="--", linewidth=1, label="_" if k else "limit")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.ticklabel_format(axis="y", useOffset=False)
    legend(ax)
    return ax
