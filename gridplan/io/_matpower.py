"""A case from a MATPOWER file, with the meaning that its DC optimal power flow gives it."""

import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from gridplan._errors import CaseError, listing, refuse
from gridplan.case._building import finished
from gridplan.case._schema import SCHEMA
from gridplan.io._matlab import Field, fields
from gridplan.io._matpower_costs import Piece, pieces

# PowerModels' names for the leading columns. Those after a bar may be missing.
_BRANCH = "f_bus t_bus br_r br_x br_b rate_a rate_b rate_c tap shift br_status"
_COLUMNS = {
    "bus": "bus_i type pd qd gs | bs area vm va base_kv",
    "gen": "bus pg qg qmax qmin vg mbase status pmax pmin",
    "branch": f"{_BRANCH} | angmin angmax",
    "ne_branch": f"{_BRANCH} angmin angmax construction_cost",
    "dcline": "f_bus t_bus br_status pf pt qf qt vf vt pmin pmax qminf qmaxf qmint qmaxt "
    "loss0 loss1",
}
_READ = (*_COLUMNS, "baseMVA", "version", "gencost", "dclinecost", "genfuel")
_WITHOUT_EFFECT = (
    "bus_name",
    "gentype",
    "gen_name",
    "branch_name",
    "areas",
    "name",
    "f",
    "et",
    "success",
)
_UNSUPPORTED = ("A", "N", "H", "Cw", "if", "reserves", "softlims", "storage", "switch", "branchdc")
_ISOLATED = 4


def from_matpower(source: str, *, series: bool) -> xr.Dataset:
    """If ``series``, susceptance is that of the series impedance, without taps and shifts."""
    data = fields(source)
    refuse(list(_unreadable(data)))
    base = data["baseMVA"].matrix(1).ravel()
    if len(base) != 1 or not 0 < base[0] < np.inf:
        raise CaseError("baseMVA must be one number above 0.")
    buses = _table(data, "bus")
    nodes = buses[buses["type"] != _ISOLATED].set_index("bus_i")
    tables = {name: _table(data, name) for name in _COLUMNS if name != "bus"}
    refuse([fault for name, table in tables.items() for fault in _strays(name, table, buses)])
    gens, branches, candidates, links = (
        table[
            (table.filter(regex="bus$").isin(nodes.index)).all(axis=1)
            & (table.filter(like="status").iloc[:, 0] > 0)
        ]
        for table in tables.values()
    )
    load = (
        nodes["pd"]
        + nodes["gs"]
        + links.groupby("t_bus")["loss0"].sum().reindex(nodes.index, fill_value=0)
    )
    links, standing = _links(links, _costs(data, "dclinecost", tables["dcline"]))
    units = _units(gens, _costs(data, "gencost", tables["gen"]), data.get("genfuel"))
    branches, candidates = (
        _branches(table, base[0], series)
        for table in (_aligned(branches) if series else branches, candidates)
    )
    lines = pd.concat(
        [branches, links, candidates.assign(line_capacity=0.0, line_exists=False)],
        ignore_index=True,
    )
    lines.index = _numbered(lines["from_node"] + "-" + lines["to_node"])
    frames = {
        "node": pd.DataFrame(
            {"node_load": load, "node_voltage": nodes["base_kv"].where(nodes["base_kv"] > 0)}
        ).set_axis(_names(nodes.index)),
        "unit": pd.concat([units, standing]),
        "line": lines,
    }
    if len(candidates):
        own = lines.index[-len(candidates) :]
        frames["upgrade"] = _upgrades(
            candidates.set_axis(own), units["unit_capacity"].sum() + load.abs().sum()
        )
    case = finished(_dataset(frames))
    if unknown := [name for name in data if name not in (*_READ, *_WITHOUT_EFFECT, *_UNSUPPORTED)]:
        warnings.warn(f"The MATPOWER field {listing(unknown)} is not read.", stacklevel=4)
    if "gencost" not in data:
        warnings.warn("The MATPOWER file has no gencost, so output costs nothing.", stacklevel=4)
    return case


def _dataset(frames: dict[str, pd.DataFrame]) -> xr.Dataset:
    """A blank takes the default, and a column of nothing else is left out."""
    case = xr.Dataset(coords={"year": [1], "period": [1]})
    for dimension, frame in frames.items():
        case.coords[dimension] = frame.index.to_numpy(object)
        for name in frame.columns.intersection(list(SCHEMA)):
            blank, kind, given = SCHEMA[name].blank, SCHEMA[name].values.dtype, frame[name].dropna()
            if name in ("node_load", "marginal_cost", "reactance") or (given != blank).any():
                filled = frame[name].astype(object).where(frame[name].notna(), blank)
                case[name] = dimension, filled.to_numpy(object if kind is str else kind)
    return case


def _unreadable(data: dict[str, Field]) -> Iterator[str]:
    for name in (name for name in ("baseMVA", "bus", "gen", "branch") if name not in data):
        yield f"It has no mpc.{name}, which a MATPOWER case needs."
    if "version" in data and data["version"].text.strip("'\"") != "2":
        yield f"Its version is {data['version'].text}. Save it in MATPOWER's format 2."
    for name, field in data.items():
        if name.partition(".")[0] in _UNSUPPORTED and field.text.strip("[]{} \t\n;"):
            yield f"mpc.{name} would change the optimum, and is not supported. Remove it."


def _table(data: dict[str, Field], name: str) -> pd.DataFrame:
    """Indexed by the rows' numbers."""
    needed, _, optional = (part.split() for part in _COLUMNS[name].partition("|"))
    field = data.get(name) or Field(name, "[]", 0, ())
    names = list(field.columns) if name == "ne_branch" and field.columns else needed + optional
    matrix = field.matrix(len(names) - len(optional))[:, : len(names)]
    table = pd.DataFrame(matrix, 1 + np.arange(len(matrix)), names[: matrix.shape[1]])
    if missing := [column for column in needed if names.count(column) != 1]:
        raise CaseError(f"The %column_names% of {name} need {listing(missing)} once.")
    table = table[[column for column in needed + optional if column in table]].reindex(
        columns=needed + optional, fill_value=0.0
    )
    # Reactive power and the last solution play no part.
    used = table.drop(
        columns=table.filter(regex="^(q|v|[bm]base|bs|br_b|rate_[bc]|p[gft]$)").columns
    )
    limits = used.columns.isin(["pmax", "pmin", "rate_a", "angmin", "angmax"])
    for row, column in np.argwhere(np.isnan(used.values) | (np.isinf(used.values) & ~limits))[:1]:
        raise CaseError(
            f"Row {row + 1} of {name} has {used.iat[row, column]} as its {used.columns[column]}."
        )
    if name == "bus" and (twice := table["bus_i"].duplicated()).any():
        raise CaseError(f"Bus {listing(_names(table['bus_i'][twice]))} is listed twice. Keep one.")
    return table


def _strays(name: str, table: pd.DataFrame, buses: pd.DataFrame) -> Iterator[str]:
    for _, ends in table.filter(regex="bus$").items():
        for row, bus in ends[~ends.isin(buses["bus_i"])].items():
            yield f"Row {row} of {name} names the unknown bus {bus:.15g}. Add it to mpc.bus."


def _costs(data: dict[str, Field], name: str, assets: pd.DataFrame) -> dict[int, np.ndarray]:
    """By row. A second set of rows is for reactive power."""
    rows = data[name].matrix(4) if name in data else np.empty((0, 4))
    if len(rows) not in (0, len(assets), 2 * len(assets)):
        raise CaseError(f"{name} has {len(rows)} rows. It needs {len(assets)}, or twice as many.")
    return dict(zip(assets.index, rows, strict=False))


def _sized(piece: Piece, where: str) -> tuple[float, float, float]:
    """The capacity, and the limits as shares of it."""
    ends = np.array([piece.least, piece.most])
    size = np.abs(ends).max()
    if piece.least > piece.most:
        raise CaseError(f"{where} has a Pmin above its Pmax. Mend one of them.")
    if np.isinf(size) and (np.isfinite(ends) & (ends != 0)).any():
        raise CaseError(f"{where} has one infinite limit, and one that is not 0. Make both finite.")
    least, most = np.sign(ends) if np.isinf(size) else ends / size if size else (0, 1)
    return size, least, most


def _units(gens: pd.DataFrame, costs: dict[int, np.ndarray], fuels: Field | None) -> pd.DataFrame:
    """A piecewise cost gives a unit for each segment."""
    rows, carriers = {}, dict(enumerate(fuels.texts() if fuels else [], 1))
    for gen, node in zip(gens.itertuples(), _names(gens["bus"]), strict=True):
        own = pieces(costs.get(gen.Index), gen.pmin, gen.pmax, f"Row {gen.Index} of gencost")
        for k, piece in enumerate(own, 1):
            limits = _sized(piece, f"Row {gen.Index} of gen")
            rows[f"gen {gen.Index}" + f" segment {k}" * (k > 1)] = (
                node,
                *limits,
                *piece[2:],
                carriers.get(gen.Index),
            )
    columns = "unit_node unit_capacity min_output availability no_load_cost marginal_cost"
    return pd.DataFrame(
        list(rows.values()), list(rows), f"{columns} quadratic_cost unit_carrier".split()
    )


def _aligned(branches: pd.DataFrame) -> pd.DataFrame:
    """PowerModels turns a branch that runs against a parallel one, which moves its impedance to
    the other side of its tap.
    """
    ends = branches[["f_bus", "t_bus"]]
    first = ends["f_bus"].groupby([ends.min(axis=1), ends.max(axis=1)]).transform("first")
    factor = branches["tap"].replace(0, 1).where(ends["f_bus"] != first, 1) ** 2
    return branches.assign(br_r=factor * branches["br_r"], br_x=factor * branches["br_x"])


def _branches(table: pd.DataFrame, base: float, series: bool) -> pd.DataFrame:
    x = table["br_x"]
    reactance = (
        x + table["br_r"] ** 2 / x.where(x != 0, np.inf)
        if series
        else x * table["tap"].replace(0, 1)
    )
    limited = (table["angmin"] != 0) | (table["angmax"] != 0)
    least, most = (
        table[end].where(limited & (table[end].abs() < 360)) for end in ("angmin", "angmax")
    )
    even = (least == -most) & (most >= 0)
    return _ends(table).assign(
        line_capacity=table["rate_a"].replace(0, np.inf),
        reactance=reactance * 100 / base,
        phase_shift=table["shift"] * (not series),
        angle_limit=most.where(even),
        angle_min=least.mask(even),
        angle_max=most.mask(even),
        cost=table.get("construction_cost"),
    )


def _links(table: pd.DataFrame, costs: dict[int, np.ndarray]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Controllable lines, and units without capacity that bear their constant costs."""
    rows = []
    for link in table.itertuples():
        piece, *more = pieces(
            costs.get(link.Index), link.pmin, link.pmax, f"Row {link.Index} of dclinecost"
        )
        if more:
            raise CaseError(f"Row {link.Index} of dclinecost is piecewise. Make it a polynomial.")
        rows.append((*_sized(piece, f"Row {link.Index} of dcline"), 1 - link.loss1, *piece[2:]))
    names = "capacity min_flow availability efficiency constant marginal_cost quadratic_cost"
    links = _ends(table).join(
        pd.DataFrame(rows, table.index, [f"line_{name}" for name in names.split()], dtype=float)
    )
    standing = links.loc[links["line_constant"] != 0, ["from_node", "line_constant"]]
    standing = standing.set_axis(["unit_node", "no_load_cost"], axis=1).rename("dcline {}".format)
    return links, standing.assign(unit_capacity=0.0)


def _upgrades(candidates: pd.DataFrame, all_power: float) -> pd.DataFrame:
    """A candidate without a rating gets what its angle limits, or else all the power, allow."""
    widest = np.maximum(candidates["angle_min"].abs(), candidates["angle_max"].abs()).fillna(
        candidates["angle_limit"]
    )
    most = (
        100 * np.radians(widest + candidates["phase_shift"].abs()) / candidates["reactance"].abs()
    )
    capacity = candidates["line_capacity"].where(np.isfinite, most.fillna(all_power))
    columns = {
        "line": candidates.index,
        "kind": "circuit",
        "capacity": capacity,
        "cost": candidates["cost"],
    }
    return pd.DataFrame(columns).add_prefix("upgrade_").rename("{} circuit".format)


def _ends(table: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame(
        {"from_node": _names(table["f_bus"]), "to_node": _names(table["t_bus"])},
        table.index,
        dtype=object,
    )


def _names(buses: pd.Series | pd.Index) -> list[str]:
    return [f"{bus:.15g}" for bus in buses]


def _numbered(names: pd.Series) -> pd.Index:
    rank = names.groupby(names).cumcount()
    return pd.Index(
        [f"{name} {k + 1}" if k else name for name, k in zip(names, rank, strict=True)], object
    )
