"""The 33-bus feeder, and the three studies of Xia, Savelli and Morstyn (2025), section 4.

The paper's draws and some of its data are not given. ``docs/studies.md`` lists the stand-ins.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gridplan._errors import CaseError, known_keywords, require_choice, require_count
from gridplan.case._building import build_case
from gridplan.case._feeder_tables import from_tables, with_feeder
from gridplan.case._upgrades import add_upgrades
from gridplan.cases._data import table
from gridplan.cases._ieee118 import ieee118

_HOURS, _DISCOUNT_RATE, _FIXED_COST = 8760.0, 0.05, 100.0
_MEAN_BID, _MEAN_OFFER, _MEAN_LOCAL_OFFER, _DEVIATION = 50.0, 20.0, 0.0, 10.0
_LIMITS = {"voltage_min": 0.8, "voltage_max": 1.2, "local_line_capacity": 4.0}
_REACTIVE_PRICE = 30.0
# A local node's fixed and flexible demand together, as a multiple of its load in the 33-bus data.
_DEMAND = 1.5
# What is left of the usual ratings, so that the lines are congested at these loads.
_GARVER_RATING, _PGLIB_RATING = 0.02, 0.6


@dataclass(frozen=True)
class _System:
    """``units`` has no prices yet. ``upgrades`` has the cost per MW and hour as ``rate``."""

    units: pd.DataFrame
    lines: pd.DataFrame
    upgrades: pd.DataFrame
    nodes: list[int]
    feeders: list[int]
    years: int
    load_growth: float = 1.01
    supply_growth: float = 1.0


def ieee33_feeder() -> dict[str, Any]:
    """Baran and Wu's feeder (1989), with its fixed loads, as the tables that `add_feeder` takes."""
    raw = table("ieee33/lines").astype({"from_node": str, "to_node": str})
    loads = {"load": raw["load_kw"] / 1000, "reactive_load": raw["load_kvar"] / 1000}
    lines = raw.drop(columns=["load_kw", "load_kvar"])
    return {
        "lines": lines.rename(columns=lambda name: name.removesuffix("_ohm")),
        "nodes": pd.DataFrame(loads).set_axis(pd.Index(raw["to_node"], name="node")),
        "root": "1",
        "voltage": 12.66,
    }


@known_keywords
def local_markets(
    name: str,
    seed: int = 0,
    *,
    years: int | None = None,
    generation_ratio: Any = 1.0,
    flexible_share: Any = 1 / 3,
) -> xr.Dataset:
    """A transmission system with 33-bus feeders, where lines may be built from the second year.

    Args:
        name: "T2D33", "T6D33" or "T118D33", with 1, 6 and 15 feeders.
        seed: Draws the bids, the offers and the sizes. They are the same in all years.
        years: The default is the paper's horizon: 10, 5 and 4 years.
        generation_ratio: Each local node's flexible generation over its load in the 33-bus data.
        flexible_share: The part of a local node's demand, 1.5 times that load, that bids a price.
            Either of the two is one number, or one for each year.
    """
    require_choice("name", name, _SYSTEMS)
    require_count("seed", seed, least=0)
    rng = np.random.default_rng(seed)
    system = _SYSTEMS[name](rng)
    require_count("years", years := system.years if years is None else years)
    labels = pd.RangeIndex(1, years + 1, name="year")
    ratio = _by_year("generation_ratio", generation_ratio, labels, np.inf)
    share = _by_year("flexible_share", flexible_share, labels, 1)
    elapsed = xr.DataArray(np.arange(years), [labels])
    case = build_case(
        nodes=system.nodes,
        lines=system.lines,
        units=_priced(system.units, _MEAN_OFFER, rng),
        years=labels,
        periods={1: {"weight": _HOURS}},
        discount_rate=_DISCOUNT_RATE,
    )
    growth = xr.where(case["bid"].notnull(), system.load_growth, system.supply_growth) ** elapsed
    case["unit_capacity"] = (case["unit_capacity"] * growth).transpose("year", "unit")
    for node in system.feeders:
        case = _with_local_market(case, node, system.load_growth**elapsed, ratio, share, rng)
    costs = {"cost": _HOURS * _FIXED_COST, "cost_per_mw": _HOURS * system.upgrades["rate"]}
    upgrades = system.upgrades.drop(columns="rate").assign(**costs, first_year=min(2, years))
    return add_upgrades(case, upgrades)


def _with_local_market(
    case: xr.Dataset,
    node: int,
    growth: xr.DataArray,
    ratio: xr.DataArray,
    share: xr.DataArray,
    rng: np.random.Generator,
) -> xr.Dataset:
    tables = ieee33_feeder()
    nodes = tables["nodes"]
    units = pd.concat(
        pd.DataFrame(
            {"node": nodes.index, "capacity": nodes["load"].values, "buys": buys},
            f"{kind} " + nodes.index,
        )
        for kind, buys in (("generator", False), ("consumer", True))
    ).rename_axis(None)
    buys, fixed = xr.DataArray(units["buys"].values, dims="unit"), _DEMAND * (1 - share) * growth
    feeder = from_tables(
        tables | {"units": _priced(units, _MEAN_LOCAL_OFFER, rng)},
        {"year": growth.get_index("year")},
    )
    feeder = feeder.assign(
        unit_capacity=growth * xr.where(buys, _DEMAND * share, ratio) * feeder["unit_capacity"],
        local_node_load=fixed * feeder["local_node_load"],
        reactive_load=fixed * feeder["reactive_load"],
    )
    keywords = {"voltage": tables["voltage"], "reactive_price": _REACTIVE_PRICE, **_LIMITS}
    return with_feeder(case, node, str(node), feeder, keywords)


def _by_year(option: str, values: Any, years: pd.Index, most: float) -> xr.DataArray:
    if isinstance(values, xr.DataArray) and values.ndim:
        values = values.to_series()
    if isinstance(values, dict | pd.Series):
        values = pd.Series(values).reindex(years) if len(values) == len(years) else []
    try:
        numbers = np.broadcast_to(np.asarray(values, float), len(years))
    except (TypeError, ValueError):
        numbers = np.full(1, np.nan)
    if not (np.isfinite(numbers) & (numbers >= 0) & (numbers <= most)).all():
        raise CaseError(
            f"{option} must be a number from 0 to {most:g}, or one for each of the years "
            f"1 to {len(years)}."
        )
    return xr.DataArray(numbers, [years])


def _priced(units: pd.DataFrame, mean_offer: float, rng: np.random.Generator) -> pd.DataFrame:
    buys = units["buys"].to_numpy(bool)
    prices = rng.normal(np.where(buys, _MEAN_BID, mean_offer), _DEVIATION).clip(min=0)
    return units.drop(columns="buys").assign(
        bid=np.where(buys, prices, np.nan), marginal_cost=np.where(buys, 0, prices)
    )


def _drawn(
    node: int, buys: bool, count: int, most: float, rng: np.random.Generator
) -> pd.DataFrame:
    names = [f"{'consumer' if buys else 'generator'} {node}-{k}" for k in range(1, count + 1)]
    return pd.DataFrame(
        {"node": node, "capacity": rng.uniform(0, most, count), "buys": buys}, names
    )


def _named(lines: pd.DataFrame) -> pd.DataFrame:
    return lines.assign(line=lines["from_node"].astype(str) + "-" + lines["to_node"].astype(str))


def _two_nodes(rng: np.random.Generator) -> _System:
    units = pd.concat(_drawn(2, buys, 50, 2.0, rng) for buys in (False, True))
    corridor = pd.DataFrame([{"from_node": 1, "to_node": 2, "reactance": 0.2, "rate": 10.0}])
    upgrades = _named(corridor).assign(kind="rebuild", capacity=100.0, step=1.0)
    return _System(units, pd.DataFrame(), upgrades, [1, 2], [1], years=10, supply_growth=1.01)


def _six_nodes(rng: np.random.Generator) -> _System:
    nodes, corridors = list(range(1, 7)), _named(table("garver/corridors"))
    units = [_drawn(node, False, 100, 0.25, rng) for node in nodes]
    units += [_drawn(node, True, 100, 0.5, rng) for node in nodes[:-1]]
    offered = corridors[(corridors["existing"] > 0) | corridors["line"].isin(["2-6", "4-6"])]
    new, columns = offered["existing"] == 0, ["line", "from_node", "to_node"]
    upgrades = offered[columns].assign(
        kind=np.where(new, "rebuild", "reconductor"),
        reactance=offered["reactance"].where(new),
        rate=offered["cost"] / 10,
        capacity=100.0,
        step=1.0,
    )
    lines = offered.loc[~new, [*columns, "capacity", "reactance"]]
    lines["capacity"] *= _GARVER_RATING
    return _System(pd.concat(units), lines, upgrades, nodes, nodes, years=5)


def _many_nodes(_: np.random.Generator) -> _System:
    grid = ieee118()
    plants = (
        grid[["unit_node", "unit_capacity"]].to_dataframe().set_axis(["node", "capacity"], axis=1)
    )
    loads = grid["node_load"].to_series().loc[lambda load: load > 0]
    buyers = pd.DataFrame(
        {"node": loads.index, "capacity": loads.values}, "consumer " + loads.index
    )
    units = pd.concat([plants.assign(buys=False), buyers.assign(buys=True)]).rename_axis(None)
    lines = grid[["from_node", "to_node", "line_capacity", "reactance"]].to_dataframe()
    lines["line_capacity"] *= _PGLIB_RATING
    upgrades = table("ieee118/candidates").assign(kind="reconductor", capacity=100.0, rate=10.0)
    feeders = [5, 8, 9, 17, 26, 30, 37, 38, 56, 77, 78, 103, 110, 112, 113]
    return _System(units, lines, upgrades, list(range(1, 119)), feeders, years=4, load_growth=1.05)


_SYSTEMS: dict[str, Callable[[np.random.Generator], _System]] = {
    "T2D33": _two_nodes,
    "T6D33": _six_nodes,
    "T118D33": _many_nodes,
}
