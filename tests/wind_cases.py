"""Small markets with wind, and their best plans by a brute force that shares no code with gridplan.

It writes the paper's market with shift factors and all of its sample rows, and solves it by SciPy.
"""

import functools
import itertools
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from scipy.optimize import linprog
from small_cases import line, unit

import gridplan as gp

HOURS, RATE, GROWTH = 10.0, 0.1, 1.2


def one_farm(errors, capacity=100.0, **changes):
    """Wind with a forecast of 200 MW behind one line, and gas at 50 beside a load of 300 MW."""
    tables = {
        "nodes": {"coast": {}, "city": {"load": 300}},
        "lines": {"tie": line("coast", "city", capacity)},
        "units": {"wind": unit("coast", 400, 0, availability=0.5), "gas": unit("city", 400, 50)},
    }
    case = gp.build_case(**tables | changes)
    return gp.add_forecast_errors(case, pd.DataFrame({"wind": errors}))


@dataclass(frozen=True, eq=False)
class System:
    """``lines`` are (start, end, capacity, reactance, circuits today, most to add, cost of one).

    ``units`` are (node, capacity, cost), where a consumer has a negative capacity, and its bid.
    The first two are wind farms, whose ``errors`` are by sample.
    """

    nodes: int
    lines: list
    units: list
    errors: np.ndarray
    years: int = 1
    curtailment: float = 5.0

    @classmethod
    def random(cls, seed, years=1, samples=10, dear=1.0):
        """A triangle, and a fourth node that only candidate corridors reach."""
        rng = np.random.default_rng(seed)
        price = dear * HOURS * years * rng.uniform(150, 700, 3)
        ends = [(0, 1, 1, 1, price[0]), (1, 2, 1, 0, 0), (0, 2, 1, 0, 0), (3, 2, 0, 1, price[1])]
        ends.append((3, 1, 0, 1, price[2]))
        lines = [(a, b, rng.uniform(35, 70), rng.uniform(0.1, 0.4), *rest) for a, b, *rest in ends]
        units = [(0, rng.uniform(20, 40), 0.0), (3, rng.uniform(20, 40), 0.0)]
        for node, low, high in ((0, 5, 25), (0, 10, 30), (3, 5, 20), (3, 15, 28), (2, 25, 40)):
            units.append((node, rng.uniform(20, 60), rng.uniform(low, high)))
        units += [
            (node, -rng.uniform(25, 60), rng.uniform(20, 42)) for node in (0, 1, 1, 1, 2, 2, 2)
        ]
        return cls(4, lines, units, rng.normal(0, 6, (samples, 2)), years)

    def case(self):
        rows = {}
        for k, (node, size, cost) in enumerate(self.units):
            kind = {"marginal_cost": cost} if size > 0 else {"bid": cost}
            rows[f"u{k}"] = {"node": node, "capacity": abs(size), **kind}
            rows[f"u{k}"]["curtailment_cost"] = self.curtailment * (k < 2)
        years = np.arange(self.years)
        case = gp.build_case(
            nodes=range(self.nodes),
            lines={f"l{k}": line(*own[:4]) for k, own in enumerate(self.lines) if own[4]},
            units=rows,
            years=years,
            periods={1: {"weight": HOURS}},
            discount_rate=RATE,
        )
        growth = xr.DataArray(GROWTH**years, [("year", years)]).where(case.bid.notnull(), 1)
        upgrades = [
            line(*own[:4], line=f"l{k}", kind="circuit", count=own[5], cost=own[6])
            for k, own in enumerate(self.lines)
            if own[5]
        ]
        case = case.assign(unit_capacity=case.unit_capacity * growth)
        case = gp.add_upgrades(case, pd.DataFrame(upgrades))
        return gp.add_forecast_errors(case, pd.DataFrame(self.errors, columns=["u0", "u1"]))

    def sizes(self, year):
        return np.array([size * (GROWTH**year if size < 0 else 1) for _, size, _ in self.units])

    @functools.cache  # noqa: B019
    def grid(self, added, year):
        """Shift factors to each island's load, the islands, and the limits of lines in service."""
        serving = [(own, own[4] + more) for own, more in zip(self.lines, added, strict=True)]
        serving = [(own, circuits) for own, circuits in serving if circuits]
        incidence = np.array(
            [np.eye(self.nodes)[o[0]] - np.eye(self.nodes)[o[1]] for o, _ in serving]
        )
        weighted = np.array([n / own[3] for own, n in serving])[:, None] * incidence
        same = (
            np.linalg.matrix_power(np.eye(self.nodes) + abs(incidence.T @ incidence), self.nodes)
            > 0
        )
        at = np.eye(self.nodes)[:, [node for node, *_ in self.units]]
        load = at @ -self.sizes(year).clip(max=0)
        load = np.where(same @ load > 0, load, 1)
        absorbed = same * (load / (same @ load))[:, None]
        factors = (
            weighted @ np.linalg.pinv(incidence.T @ weighted) @ (np.eye(self.nodes) - absorbed)
        )
        limits = np.array([n * own[2] for own, n in serving])
        return factors @ at, np.unique(same, axis=0) @ at, limits

    @functools.cache  # noqa: B019
    def clear(self, added, year, tariff, rule):
        """An hour's welfare, volume and merchandising surplus. None if no dispatch is safe."""
        factors, islands, limits = self.grid(added, year)
        sizes, count = self.sizes(year), len(self.errors)
        cost = np.array([c - self.curtailment * (k < 2) for k, (*_, c) in enumerate(self.units)])
        factors, limits = np.r_[factors, -factors], np.r_[limits, limits]
        rows, room = [np.c_[factors, np.zeros((len(limits), count + 1))]], [limits]
        for i, errors in enumerate(self.errors if rule else []):
            slope = np.broadcast_to(rule.kappa, count)[i]
            rows.append(np.c_[slope * factors, np.tile([1, *-np.eye(count)[i]], (len(limits), 1))])
            room.append(slope * (limits - factors[:, :2] @ errors))
        if rule:
            rows.append([[*0 * sizes, -rule.risk * count, *np.ones(count)]])
            room.append([-rule.radius * count])
        found = linprog(
            np.r_[cost + tariff * np.sign(sizes), np.zeros(count + 1)],
            np.vstack(rows),
            np.concatenate(room),
            np.c_[islands, np.zeros((len(islands), count + 1))],
            np.zeros(len(islands)),
            [(min(0, size), max(0, size)) for size in sizes] + [(0, None)] * (count + 1),
        )
        if found.status:
            return None
        output = found.x[: len(sizes)]
        prices = (
            found.eqlin.marginals @ islands
            + (found.ineqlin.marginals @ np.vstack(rows))[: len(sizes)]
        )
        welfare = -cost @ output - self.curtailment * sizes[:2].sum()
        return welfare, np.abs(output).sum(), -prices @ output

    def kinks(self, added, year, rule, low=0.0, high=40.0):
        """The tariffs at which the volume changes."""
        (first, more, _), (second, less, _) = (
            self.clear(added, year, t, rule) for t in (low, high)
        )
        if more - less < 1e-6:
            return []
        middle = (first - second) / (more - less)
        welfare, volume, _ = self.clear(added, year, middle, rule)
        if welfare - middle * volume <= first - middle * more + 1e-7:
            return [middle]
        return self.kinks(added, year, rule, low, middle) + self.kinks(
            added, year, rule, middle, high
        )

    def plans(self):
        """Each is the circuits added so far, by year."""
        paths = [
            itertools.combinations_with_replacement(range(own[5] + 1), self.years)
            for own in self.lines
        ]
        return [tuple(zip(*plan, strict=True)) for plan in itertools.product(*paths)]

    def best(self, rule=None, ratio=None):
        """The greatest welfare. With a ratio, under postage-stamp tariffs that recover the cost."""
        discount, values = (1 + RATE) ** -np.arange(self.years), []
        for plan in self.plans():
            cost = discount @ np.diff(plan, axis=0, prepend=0) @ [own[6] for own in self.lines]
            hours = [self.clear(added, year, 0.0, rule) for year, added in enumerate(plan)]
            if None not in hours:
                values.append((HOURS * discount @ np.array(hours)[:, 0] - cost, cost, plan))
        if ratio is None:
            return max(values)[0]
        best = -np.inf
        for bound, cost, plan in sorted(values, reverse=True):
            if bound > best:
                best = max(best, self.recovering(plan, cost, rule, ratio))
        return best

    def recovering(self, plan, cost, rule, ratio):
        """Tries each year's tariff just below every kink, where a dispatch raises the most."""
        discount = (1 + RATE) ** -np.arange(self.years)
        capacity = np.array([np.abs(self.sizes(year)).sum() for year in range(self.years)])
        worth = discount + ratio * discount @ capacity / capacity.sum()
        kinks = [k for year, added in enumerate(plan) for k in self.kinks(added, year, rule)]
        levels = [0.0, *sorted(kink - 1e-5 for kink in kinks if kink > 1e-5)]
        # A year's tariff rises only where another line starts to levy one.
        fixed = np.diff(np.count_nonzero(plan, axis=1), prepend=0) == 0
        best = -np.inf
        for tariffs in itertools.combinations_with_replacement(levels, self.years):
            if not np.diff(tariffs, prepend=0)[fixed].any():
                hours = [self.clear(plan[year], year, t, rule) for year, t in enumerate(tariffs)]
                welfare, volume, rent = HOURS * np.array(hours).T
                if discount @ rent + worth @ (tariffs * volume) >= cost - 1e-7:
                    best = max(best, discount @ welfare - cost)
        return best
