"""The grid as a map: what is built, how full the lines get, and the prices."""

from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import colormaps, colors
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D

from gridplan.case._inputs import Inputs
from gridplan.case._schema import TIME
from gridplan.results.plots._style import axes, literal
from gridplan.solvers._arrays import Array, occurrence

_BUILT = "#56B4E9"
_LOADING = colors.LinearSegmentedColormap.from_list(
    "loading", ["0.8", "0.55", "#E69F00", "#B2182B"]
)
_NAMED_NODES, _NAMED_LINES, _SPRUNG_NODES = 30, 8, 1000


def loading(inputs: Inputs, data: xr.Dataset) -> xr.DataArray:
    """In per cent of the limit that holds in the flow's direction."""
    dims = [dim for dim in (*TIME, "line") if dim in data.dims]
    flow = data["flow"].transpose(*dims)
    share = np.where(flow.values < 0, inputs.least_flow, inputs.line_availability)
    limit = data["line_capacity"] * flow.copy(data=share.reshape(flow.shape))
    return (100 * flow / limit.where(limit != 0)).fillna(0)


def draw_network(
    ax: Axes | None,
    inputs: Inputs,
    data: xr.Dataset,
    share: xr.DataArray,
    built: pd.DataFrame,
    when: str,
) -> Axes:
    """``data`` is that of one year, with its `loading`."""
    ax, nodes = axes(ax, f"Network{when}"), inputs.size("node")
    ends = np.c_[inputs.nodes("from_node"), inputs.nodes("to_node")]
    capacity = data["line_capacity"].max([d for d in data["line_capacity"].dims if d != "line"])
    serving, size = capacity.values > 0, np.clip(30 / nodes, 0.04, 1)
    place = _places(inputs, ends[serving], ends)
    ax.set_axis_off()
    paths = _paths(place, ends, serving)
    peak = data["loading"].max(share.dims).values
    finite = capacity.where(np.isfinite(capacity))
    relative = (finite / finite.max()).fillna(1).values if serving.any() else capacity.values
    widths = 0.6 + 3.4 * np.sqrt(size * relative)
    rows = built[(built["year"] <= data["year"].item()) & ~built["kind"].isin(["unit", "storage"])]
    added = rows.groupby("asset")["capacity"].sum().reindex(inputs.index["line"].astype(str))
    new, keys = added.notna().to_numpy() & serving, []
    if (idle := ~serving).any() and nodes <= _NAMED_NODES:
        ax.add_collection(
            LineCollection(list(paths[idle]), colors="0.85", linestyles=":", linewidths=1)
        )
        keys.append(
            Line2D([], [], color="0.75", linestyle=":", label="not built or not in service")
        )
    if new.any():
        ax.add_collection(
            LineCollection(
                list(paths[new]),
                colors=_BUILT,
                linewidths=widths[new] + 6,
                alpha=0.6,
                capstyle="round",
            )
        )
        keys.append(Line2D([], [], color=_BUILT, linewidth=7, alpha=0.6, label="built"))
    bar: dict[str, Any] = {"ax": ax, "shrink": 0.75, "aspect": 30, "fraction": 0.04, "pad": 0.06}
    several = share.size > 1
    if serving.any():
        order = np.flatnonzero(serving)[np.argsort(peak[serving])]
        drawn = LineCollection(
            list(paths[order]),
            array=peak[order],
            cmap=_LOADING,
            clim=(0, 100),
            linewidths=widths[order],
        )
        ax.figure.colorbar(
            ax.add_collection(drawn), label=f"{'peak ' * several}line loading (%)", **bar
        )
        keys.append(Line2D([], [], color="0.55", linewidth=2.5, label="wider: more capacity"))
    price = data["price"].weighted(share).mean(share.dims).values
    low, high = np.percentile(price, [2, 98] if nodes > _NAMED_NODES else [0, 100])
    low, high = (low, high) if high - low > 1e-6 * max(1, abs(high)) else (low - 1, high + 1)
    dots = ax.scatter(
        place[:, 0],
        place[:, 1],
        c=price,
        s=170 * size,
        cmap=colormaps["viridis"],
        vmin=low,
        vmax=high,
        edgecolors="white",
        linewidths=size,
        zorder=3,
    )
    extend = "both" if nodes > _NAMED_NODES else "neither"
    ax.figure.colorbar(
        dots, label=f"{'mean ' * several}node price (currency/MWh)", extend=extend, **bar
    )
    box = {"boxstyle": "round,pad=0.15", "facecolor": "white", "edgecolor": "none", "alpha": 0.8}
    for name, point in (
        zip(inputs.index["node"], place, strict=True) if nodes <= _NAMED_NODES else ()
    ):
        ax.annotate(
            literal(name),
            point,
            xytext=(8, 7),
            textcoords="offset points",
            fontsize="small",
            bbox=box,
            zorder=4,
        )
    for k in np.flatnonzero(new) if new.sum() <= _NAMED_LINES and nodes <= _NAMED_NODES else ():
        words = (
            f"{'+' * (not inputs.line_extendable[k])}{added.iloc[k]:,.4g} MW"
            if added.iloc[k] < 1e4
            else f"{added.iloc[k]:,.0f} MW"
        )
        ax.annotate(
            words, paths[k, 1], ha="center", va="center", fontsize="x-small", bbox=box, zorder=4
        )
    if keys:
        ax.legend(
            handles=keys,
            loc="upper center",
            bbox_to_anchor=(0.5, 0),
            ncols=3,
            frameon=False,
            fontsize="small",
        )
    geographic = not np.isnan(inputs.node_y).any() and (np.abs(place) <= [180, 80]).all()
    ax.set_aspect(1 / np.cos(np.radians(place[:, 1].mean())) if geographic else 1, "datalim")
    ax.margins(0.08 if nodes <= _NAMED_NODES else 0.02)
    return ax


def _places(inputs: Inputs, standing: Array, possible: Array) -> Array:
    """The coordinates, if all nodes have them. Else nodes are about as far apart as in the grid."""
    given = np.c_[inputs.node_x, inputs.node_y]
    if not np.isnan(given).any() and (np.ptp(given, axis=0).any() or len(given) == 1):
        return given
    # Small grids are laid out with their corridors, so that all plans of a case look alike.
    graph = nx.empty_graph(len(given))
    graph.add_edges_from(possible.tolist() if len(given) <= _NAMED_NODES else standing.tolist())
    islands = [min(island) for island in nx.connected_components(graph)]
    nx.add_path(graph, islands)
    layout = nx.kamada_kawai_layout if len(given) <= _SPRUNG_NODES else nx.spectral_layout
    place = np.array([point for _, point in sorted(layout(graph).items())])
    place -= place.mean(axis=0)
    return place @ np.linalg.svd(place.T @ place)[0]  # With its longest side across the page.


def _paths(place: Array, ends: Array, serving: Array) -> Array:
    """Each line's start, middle and end. Parallel lines bend apart."""
    ends, order = np.sort(ends, axis=1), np.argsort(~serving, kind="stable")
    rank = np.empty(len(ends), int)
    rank[order] = occurrence(ends[order] @ [len(place), 1])
    start, end = place[ends[:, 0]], place[ends[:, 1]]
    aside = 0.07 * ((rank + 1) // 2 * (-1) ** rank)[:, None] * (end - start)[:, ::-1] * [1, -1]
    return np.stack([start, (start + end) / 2 + aside, end], axis=1)
