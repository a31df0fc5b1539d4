"""Small random systems with feeders, and the three levels solved from the paper's own equations.

Nothing here uses gridplan's models: the wholesale market has angles, as in (1), the local ones
have products of voltages, as in (2), and the profit follows (3).
"""

import itertools
from dataclasses import dataclass
from functools import cache

import clarabel
import numpy as np
import pandas as pd
import scipy.sparse as sp
import xarray as xr
from scipy.optimize import linprog

import gridplan as gp

HOURS, RATE, KV, REACTIVE_PRICE = 100.0, 0.1, 11.0, 8.0
LIMITS = {"voltage_min": 0.9, "voltage_max": 1.03, "local_line_capacity": 5.0}


@dataclass(frozen=True, eq=False)
class Local:
    """Node k > 0 hangs on node ``parent[k - 1]``, and has a generator and a consumer."""

    node: int
    parent: np.ndarray
    ohms: np.ndarray
    load: np.ndarray
    sizes: np.ndarray
    prices: np.ndarray
    revised: np.ndarray

    @classmethod
    def random(cls, node, rng, count=3):
        prices = np.array([rng.uniform(0, 40, count), rng.uniform(20, 70, count)])
        return cls(
            node,
            np.array([rng.integers(k + 1) for k in range(count)]),
            rng.uniform(0.3, 1.5, count) + 1j * rng.uniform(0.3, 1.5, count),
            rng.uniform(0.1, 0.4, count) * (1 + 0.3j),
            np.array([rng.uniform(0.5, 2, count), rng.uniform(0.2, 1.2, count)]),
            prices,
            prices * rng.uniform(0.8, 1.2, prices.shape),
        )

    def add_to(self, case, growth):
        own = range(1, len(self.parent) + 1)
        lines = {"from_node": self.parent, "to_node": own, "resistance": self.ohms.real}
        nodes = {"node": own, "load": self.load.real, "reactive_load": self.load.imag}
        units = {}
        for k, node in enumerate(own):
            for side, (name, price, later) in enumerate(
                (("g", "marginal_cost", "revised_cost"), ("d", "bid", "revised_bid"))
            ):
                row = {price: self.prices[side, k], later: self.revised[side, k]}
                units[f"{name}{node}"] = {"node": node, "capacity": self.sizes[side, k], **row}
        tables = {"lines": pd.DataFrame(lines | {"reactance": self.ohms.imag}), "units": units}
        load = xr.DataArray(self.load.real, {"node": list(own)}) * growth
        keywords = {"voltage": KV, "root": 0, "reactive_price": REACTIVE_PRICE, **LIMITS}
        return gp.add_feeder(
            case, self.node, tables | {"nodes": pd.DataFrame(nodes)}, load=load, **keywords
        )

    @cache  # noqa: B019
    def clear(self, growth, nomination, price):
        """The import, the local prices, and the value of the bids less the reactive cost."""
        n, y = len(self.parent), KV**2 / self.ohms
        size = 7 * n + 5
        gen, use, w_real, w_imag, p, q, w, (p0, q0, z1, z2) = np.split(
            np.eye(size), np.cumsum([n, n, n, n, n, n, n + 1])
        )
        a, e = y.real[:, None], -y.imag[:, None]
        tops, ends = w[self.parent] - w_real, w[1:] - w_real
        out = a * tops + e * w_imag, e * tops - a * w_imag
        back = a * ends - e * w_imag, e * ends + a * w_imag
        starts = np.eye(n + 1)[self.parent].T
        equal = [(p - gen + use, -growth * self.load.real), (q, -self.load.imag)]
        for own, root, leaving, returning in zip((p, q), (p0, q0), out, back, strict=True):
            sent = starts @ leaving + np.eye(n + 1)[:, 1:] @ returning
            equal.append((np.vstack([root, own]) - sent, 0))
        equal += [(w[:1], 1), ([p0 - z1 + z2], nomination)]
        path = np.linalg.inv(np.eye(n) - starts[1:].T)
        z = self.ohms[:, None] / KV**2
        lossless = 2 * path @ (z.real * (path.T @ p) + z.imag * (path.T @ q))
        most = [(-gen, 0), (-use, 0), ([-z1, -z2], 0), (gen, self.sizes[0]), (use, self.sizes[1])]
        most += [(flow[0], LIMITS["local_line_capacity"]) for flow in (out, back)]
        most += [(-w[1:], -(LIMITS["voltage_min"] ** 2)), (w[1:], LIMITS["voltage_max"] ** 2)]
        most.append((lossless, LIMITS["voltage_max"] ** 2 - 1))
        halves = (w[self.parent] + w[1:]) / 2, (w[self.parent] - w[1:]) / 2
        cones = [(-np.stack([halves[0], halves[1], w_real, w_imag], 1).reshape(-1, size), 0)]
        rows = [*equal, *most, *cones]
        counts = [sum(len(matrix) for matrix, _ in part) for part in (equal, most)]
        bids = self.revised[0] @ gen - self.revised[1] @ use + REACTIVE_PRICE * q0
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.tol_gap_abs, settings.tol_gap_rel = False, 1e-11, 1e-11
        found = clarabel.DefaultSolver(
            sp.csc_matrix((size, size)),
            bids + price * (z1 + z2),
            sp.csc_matrix(np.vstack([matrix for matrix, _ in rows])),
            np.concatenate([np.broadcast_to(side, len(matrix)) for matrix, side in rows]) * 1.0,
            [clarabel.ZeroConeT(counts[0]), clarabel.NonnegativeConeT(counts[1])]
            + [clarabel.SecondOrderConeT(4)] * n,
            settings,
        ).solve()
        assert "Solved" in str(found.status)
        return p0 @ found.x, np.array(found.z[:n]), -bids @ found.x


@dataclass(frozen=True, eq=False)
class System:
    """Lines 0-1 and 1-2 may be reconductored, and 0-2 may be built, each in two sizes."""

    growth: tuple
    capacity: np.ndarray
    reactance: np.ndarray
    costs: np.ndarray
    sizes: np.ndarray
    prices: np.ndarray
    feeders: tuple
    first_year: int

    ENDS = ((0, 1), (1, 2), (0, 2))
    STEPS = (1.5, 4.0)

    @classmethod
    def random(cls, seed, years=2, first_year=1, feeders=(1, 2)):
        rng = np.random.default_rng(seed)
        prices = np.array([rng.uniform(5, 50, (3, 4)), rng.uniform(25, 70, (3, 4))])
        prices[0, 0] /= 3
        sizes = rng.uniform(0.5, 2.5, prices.shape)
        sizes[0, 0] *= 2
        return cls(
            tuple(1.2**year for year in range(years)),
            np.r_[rng.uniform(0.5, 2, 2), 0],
            rng.uniform(0.1, 0.4, 3),
            HOURS * rng.uniform(5, 15, (3, 1)) * (1 + np.array(cls.STEPS)),
            sizes,
            prices,
            tuple(Local.random(node, rng) for node in feeders),
            first_year,
        )

    def case(self):
        years = pd.RangeIndex(1, len(self.growth) + 1, name="year")
        units = {
            f"{'gd'[side]}{node}{k}": {
                "node": node,
                "capacity": self.sizes[side, node, k],
                ("marginal_cost", "bid")[side]: self.prices[side, node, k],
            }
            for side, node, k in np.ndindex(self.sizes.shape)
        }
        lines = pd.DataFrame(self.ENDS, columns=["from_node", "to_node"])
        lines = lines.assign(line=["l0", "l1", "l2"], reactance=self.reactance)
        case = gp.build_case(
            nodes=range(3),
            lines=lines.assign(capacity=self.capacity)[:2],
            units=units,
            years=years,
            period_weight=HOURS,
            discount_rate=RATE,
        )
        growth = xr.DataArray(list(self.growth), [years])
        case["unit_capacity"] = case["unit_capacity"] * growth.where(case["bid"].notnull(), 1)
        offers = lines.loc[[0, 0, 1, 1, 2, 2]].assign(
            kind=["reconductor"] * 4 + ["rebuild"] * 2,
            capacity=self.STEPS * 3,
            cost=self.costs.ravel(),
            first_year=self.first_year,
        )
        offers["reactance"] = offers["reactance"].where(offers["kind"] == "rebuild")
        case = gp.add_upgrades(case, offers.reset_index(drop=True))
        for feeder in self.feeders:
            case = feeder.add_to(case, growth)
        return case

    @cache  # noqa: B019
    def year(self, year, added, price):
        """The traders' surplus, the rent and the imbalance cost."""
        growth, capacity = self.growth[year], self.capacity + added
        side, node, _ = np.indices(self.sizes.shape).reshape(3, -1)
        size, offer, owner = (
            (self.sizes * [[[1]], [[growth]]]).ravel(),
            self.prices.ravel(),
            0 * node - 1,
        )
        load = np.zeros(3)
        for k, feeder in enumerate(self.feeders):
            count = len(feeder.parent)
            side, node = (
                np.r_[side, [0] * count, [1] * count],
                np.r_[node, [feeder.node] * 2 * count],
            )
            size, offer = np.r_[size, feeder.sizes.ravel()], np.r_[offer, feeder.prices.ravel()]
            owner = np.r_[owner, [k] * 2 * count]
            load[feeder.node] += growth * feeder.load.real.sum()
        sign, incidence = (
            1 - 2 * side,
            np.array([np.eye(3)[a] - np.eye(3)[b] for a, b in self.ENDS]),
        )
        flows = np.c_[
            np.zeros((3, len(size))), ((capacity > 0) / self.reactance)[:, None] * incidence
        ]
        found = linprog(
            np.r_[sign * offer, 0, 0, 0],
            np.r_[flows, -flows],
            np.r_[capacity, capacity],
            np.c_[np.eye(3)[node].T * sign, np.zeros((3, 3))] - incidence.T @ flows,
            load,
            [*zip(0 * size, size, strict=True), (0, 0), (None, None), (None, None)],
        )
        prices, injected = found.eqlin.marginals, sign * found.x[: len(size)]
        rent, missed = prices @ load - prices[node] @ injected, 0.0
        for k, feeder in enumerate(self.feeders if price else ()):
            nomination = round(growth * feeder.load.real.sum() - injected[owner == k].sum(), 9)
            missed += abs(feeder.clear(growth, nomination, price)[0] - nomination)
        return HOURS * np.array([-found.fun - rent, rent, price * missed])

    def plans(self):
        """For each line, nothing, or a year and a size."""
        years = range(self.first_year - 1, len(self.growth))
        return itertools.product([None, *itertools.product(years, range(2))], repeat=3)

    def profit(self, plan, price, fee=True):
        before, total, paid = self.year(0, (0, 0, 0), price)[0], 0.0, 0.0
        for year in range(len(self.growth)):
            added = tuple(self.STEPS[own[1]] if own and own[0] <= year else 0 for own in plan)
            surplus, rent, imbalance = self.year(year, added, price)
            cost = sum(
                self.costs[k, own[1]] for k, own in enumerate(plan) if own and own[0] == year
            )
            now = surplus - imbalance * (year > 0)
            paid, before = paid + now - before, now
            total += (rent - cost + fee * (paid - imbalance * (year == 0))) / (1 + RATE) ** year
        return total

    def best(self, price, fee=True):
        return max(self.profit(plan, price, fee) for plan in self.plans())
