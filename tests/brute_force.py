"""Small random studies, and their optimum found without any of gridplan's modelling code.

The oracle lists every plan, keeps each circuit as its own branch, uses voltage angles where
gridplan uses cycles, and solves each year and period apart.
"""

import itertools
from dataclasses import dataclass
from types import SimpleNamespace

import clarabel
import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.optimize import linprog

import gridplan as gp

NODES = list("abcde")
RATE = 0.07


@dataclass
class Study:
    lines: pd.DataFrame
    units: pd.DataFrame
    upgrades: pd.DataFrame
    load: pd.DataFrame
    weights: list
    years: list
    voll: float
    market: gp.Market
    damage_cost: float

    def case(self):
        case = gp.build_case(
            nodes=self.load.columns,
            lines=self.lines,
            units=self.units,
            periods=pd.DataFrame({"weight": self.weights}),
            years=self.years,
            load=self.load,
            voll=self.voll,
            discount_rate=RATE,
        )
        return gp.add_upgrades(case, self.upgrades)

    def plan(self, **options):
        return gp.plan_welfare(self.case(), self.market, damage_cost=self.damage_cost, **options)


def random_study(seed, flavour):
    """Nodes a, b and c form a triangle. Only candidates reach d and e."""
    rng = np.random.default_rng(seed)
    draw = rng.uniform
    years = [2030, 2033] if flavour == "years" else [2030]
    lines = pd.DataFrame(
        {"from_node": list("abc"), "to_node": list("bca")}
        | {"capacity": draw(10, 40, 3), "reactance": draw(0.05, 0.3, 3)},
        index=["ab", "bc", "ca"],
    )
    if flavour == "unlimited":
        lines.loc[["ab", "bc"], "capacity"] = np.inf
    units = pd.DataFrame(
        {"node": NODES, "capacity": draw(40, 150, 5), "emission_rate": draw(0, 1, 5)},
        index=[f"g{node}" for node in NODES],
    )
    # Round costs make the market indifferent between units whose emissions differ.
    units["marginal_cost"] = rng.choice([20.0, 40.0], 5) if flavour == "ties" else draw(5, 60, 5)
    if flavour in ("elastic", "cournot"):
        units["firm"] = ["x", "y", "x", "", "y"]
        demand = {"capacity": np.inf, "bid": draw(80, 160, 5), "demand_slope": draw(1, 3, 5)}
        demand = pd.DataFrame({"node": NODES, **demand}, index=[f"d{node}" for node in NODES])
        units = pd.concat([units, demand])

    def new(ends, **columns):
        ends = {"line": ends, "from_node": ends[0], "to_node": ends[1], "kind": "circuit"}
        return {**ends, "capacity": draw(15, 50), "reactance": draw(0.05, 0.3), **columns}

    offers = [
        {"line": "ca", "kind": "circuit", "count": 2},
        {"line": "ca", "kind": "circuit", "capacity": draw(10, 50), "reactance": draw(0.05, 0.3)},
        {"line": "bc", "kind": "reconductor", "capacity": draw(10, 30)},
        {"line": "ab", "kind": "rebuild", "capacity": draw(40, 70), "reactance": draw(0.03, 0.2)},
        new("ad", count=2),
        new("cd"),
        new("de"),
        new("eb", first_year=years[-1]),
        new("ae", reactance=np.nan),
    ]
    taken = rng.choice(len(offers), 3 if flavour == "years" else 5, replace=False)
    upgrades = pd.DataFrame([offers[k] for k in sorted(taken)]).reindex(
        columns=[
            "line",
            "from_node",
            "to_node",
            "kind",
            "count",
            "capacity",
            "reactance",
            "first_year",
        ]
    )
    upgrades = upgrades.assign(cost=draw(0, 900, len(taken)), annual_cost=draw(0, 500, len(taken)))
    market = gp.Market(
        competition="cournot" if flavour == "cournot" else "perfect",
        carbon_price=0 if flavour == "ties" else draw(0, 30),
    )
    load = pd.DataFrame(draw(0, 50, (2, 5)), columns=NODES)
    return Study(
        lines, units, upgrades, load, list(draw(1, 3, 2)), years, 200.0, market, draw(30, 90)
    )


def best_welfare(study):
    """The greatest welfare over all plans."""
    discount = (1 + RATE) ** -(np.array(study.years) - study.years[0])
    paths, known, best = [], {}, -np.inf
    for _, rows in study.upgrades.groupby("line"):
        paths.append([(rows.index[0], (0,) * len(study.years))])
        for k, row in rows.iterrows():
            most = int(np.nan_to_num(row["count"], nan=1))
            for path in itertools.combinations_with_replacement(range(most + 1), len(study.years)):
                early = any(
                    n and y < row.first_year for n, y in zip(path, study.years, strict=True)
                )
                if path[-1] and not early:
                    paths[-1].append((k, path))
    for plan in itertools.product(*paths):
        total = 0.0
        for k, path in plan:
            row = study.upgrades.loc[k]
            total -= discount @ (
                row.cost * np.diff(path, prepend=0) + row.annual_cost * np.array(path)
            )
        for year, factor in enumerate(discount):
            built = tuple((k, path[year]) for k, path in plan if path[year])
            if built not in known:
                known[built] = yearly_welfare(study, branches(study, built))
            total += factor * known[built]
        best = max(best, total)
    return best


def branches(study, built):
    result = {name: [row.to_dict()] for name, row in study.lines.iterrows()}
    for k, count in built:
        row = study.upgrades.loc[k]
        own = result.get(row.line, [{"reactance": np.nan}])[0]
        added = own | row[["from_node", "to_node", "capacity", "reactance"]].dropna().to_dict()
        if row.kind == "circuit":
            result[row.line] = result.get(row.line, []) + [added] * count
        elif row.kind == "rebuild":
            result[row.line] = [added]
        else:
            result[row.line] = [own | {"capacity": own["capacity"] + row.capacity}]
    return [SimpleNamespace(**branch) for group in result.values() for branch in group]


def yearly_welfare(study, network):
    units = study.units.reindex(
        columns=[*study.units.columns.union(["bid", "demand_slope", "firm"])]
    )
    buyer, u, n, m = units.bid.notna().to_numpy(), len(units), len(NODES), len(network)
    # Columns: output or consumption, lost load, flows, angles.
    size = u + n + m + n
    rows, node = np.zeros((n + m, size)), [NODES.index(name) for name in units.node]
    rows[node, range(u)] = np.where(buyer, -1, 1)
    rows[range(n), range(u, u + n)] = 1
    for k, branch in enumerate(network):
        start, end, flow = NODES.index(branch.from_node), NODES.index(branch.to_node), u + n + k
        rows[[start, end], flow] = -1, 1
        if not np.isnan(branch.reactance):
            rows[n + k, [flow, u + n + m + start, u + n + m + end]] = branch.reactance, -1, 1
    cost = np.r_[np.where(buyer, -units.bid, units.marginal_cost), [study.voll] * n, [0] * (m + n)]
    tonnes, slope = (
        np.pad(units[c].fillna(0), (0, size - u)) for c in ("emission_rate", "demand_slope")
    )
    strategic = np.zeros(size)
    if study.market.competition == "cournot":
        strategic[:n] = np.where(units.firm[:n] != "", slope[n : 2 * n], 0)
    private, social = (
        cost + price * tonnes for price in (study.market.carbon_price, study.damage_cost)
    )
    limits, total = np.array([branch.capacity for branch in network]), 0.0
    for weight, load in zip(study.weights, study.load[NODES].to_numpy(), strict=True):
        lower = np.r_[np.zeros(u + n), -limits, [-np.inf] * n]
        upper = np.r_[units.capacity, load, limits, [np.inf] * n]
        right = np.r_[load, np.zeros(m)]
        if slope.any():
            x = _quadratic(private, slope + strategic, rows, right, lower, upper)
        else:
            shared = {"A_eq": rows, "b_eq": right, "bounds": np.c_[lower, upper]}
            cheapest = linprog(private, **shared).fun
            x = linprog(social, A_ub=[private], b_ub=[cheapest + 1e-8], **shared).x
        total -= weight * (social @ x + slope @ x**2 / 2)
    return total


def _quadratic(cost, curvature, rows, right, lower, upper):
    eye, settings = np.eye(len(cost)), clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-11
    above, below = np.isfinite(lower), np.isfinite(upper)
    matrix = sp.csc_matrix(np.vstack([rows, -eye[above], eye[below]]))
    cones = [clarabel.ZeroConeT(len(right)), clarabel.NonnegativeConeT(above.sum() + below.sum())]
    limits = np.r_[right, -lower[above], upper[below]]
    hessian = sp.csc_matrix(np.diag(curvature))
    return np.array(
        clarabel.DefaultSolver(hessian, cost, matrix, limits, cones, settings).solve().x
    )
