"""One small system that takes any market feature, and its market written out by hand."""

import itertools
from dataclasses import dataclass
from functools import cache

import clarabel
import numpy as np
import pandas as pd
import scipy.sparse as sp
import xarray as xr
from small_cases import buyer, line, offer, unit

import gridplan as gp

HOURS, LOAD = np.array([2.0, 3.0]), np.array([58.0, 75.0])
VOLL, GAS, TIE, STEP = 90.0, 20.0, 44.0, 17.0
ERRORS, RISK, RADIUS = np.array([-3.0, -1.0, 1.0, 3.0]), 0.25, 0.5
COSTS, LINE_RATE, PLANT_RATE = (1900.0, 2300.0), 110.0, 63.0
NAMES = ("coal", "wind", "gas", "mill", "town", "unserved", "flow", "charge", "discharge", "level")


@dataclass(frozen=True)
class Outcome:
    """Discounted and expected, before the cost of lines. ``lole`` is the worst year's."""

    surplus: float
    emissions: float
    rent: np.ndarray
    traders: np.ndarray
    revenue: float
    lole: float


@dataclass(frozen=True)
class System:
    """Coal and wind in the north, gas and the load in the south."""

    features: frozenset
    scale: float = 1.0

    def __contains__(self, feature):
        return feature in self.features

    @property
    def growth(self):
        """By scenario and year."""
        return self.scale * np.outer(
            [0.9, 1.07] if "scenarios" in self else [1],
            [0.8, 1] if "several years" in self else [1],
        )

    @property
    def probability(self):
        return np.array([0.3, 0.7] if "scenarios" in self else [1])

    @property
    def discount(self):
        return 1.1 ** -np.arange(self.growth.shape[1])

    @property
    def carbon_price(self):
        return 63.0 * ("carbon price" in self)

    @property
    def imbalance_cost(self):
        """The feeder takes 1 MW net through 0.01 p.u., and so its losses on top."""
        return (
            ("feeders" in self)
            * 30
            * HOURS.sum()
            * self.discount.sum()
            * ((1 - 0.96**0.5) / 0.02 - 1)
        )

    def market(self):
        return gp.Market(
            competition="cournot" if "Cournot" in self else "perfect",
            carbon_price=self.carbon_price,
            security=gp.Wasserstein(RISK, RADIUS, slack="south")
            if "chance constraint" in self
            else None,
            imbalance_price=30 * ("feeders" in self),
        )

    def case(self):
        scenarios, years = (list(range(1, count + 1)) for count in self.growth.shape)
        units = {
            "coal": unit("north", 200, 11, emission_rate=1.0, firm="a"),
            "wind": unit("north", 76, 0, availability=0.5),
            "gas": unit("south", GAS, 47, emission_rate=0.4, firm="b"),
        }
        tie = line("north", "south", TIE)
        if "Cournot" in self:
            units |= {"mill": buyer("north", 40, 0.3), "town": buyer("south", 80, 0.4)}
        if "extendable plant" in self:
            units["gas"] |= {"extendable": True, "capital_cost": PLANT_RATE, "capacity_min": 4}
        if "extendable lines" in self:
            tie |= {
                "extendable": True,
                "capital_cost": LINE_RATE,
                "capacity_min": TIE,
                "capacity_paid": TIE,
                "capacity_max": 100,
            }
        battery = {"node": "south", "capacity": 7, "cyclic": True, "charge_efficiency": 0.9}
        coords = {"scenario": scenarios, "year": years, "period": [1, 2], "node": ["south"]}
        case = gp.build_case(
            nodes={"north": {}, "south": {"voll": VOLL}},
            lines={"tie": tie},
            units=units,
            storage={"battery": battery} if "storage" in self else None,
            scenarios=pd.DataFrame({"probability": self.probability}, scenarios),
            years=years,
            periods=pd.DataFrame({"weight": HOURS}, [1, 2]),
            load=xr.DataArray((self.growth[..., None] * LOAD)[..., None], coords),
            discount_rate=0.1,
        )
        case = gp.add_forecast_errors(case, pd.DataFrame({"wind": ERRORS}))
        if "feeders" in self:
            lines = {"l": {"from_node": "s", "to_node": "e", "resistance": 1, "reactance": 0}}
            tables = {"lines": lines, "nodes": {"e": {"load": 3}}, "units": {"pv": unit("e", 2, 0)}}
            case = gp.add_feeder(case, "south", tables, voltage=10)
        rows = [
            {"line": "tie", "kind": "reconductor", "capacity": STEP * k, "cost": cost}
            for k, cost in enumerate(COSTS, 1)
        ]
        return case if "extendable lines" in self else offer(case, *rows)

    def plans(self):
        """The line's capacity by year, and its discounted cost. A continuous one is on a grid."""
        years = np.arange(len(self.discount))
        if "extendable lines" in self:
            return [
                ((size,) * len(years), LINE_RATE * (size - TIE) * self.discount.sum())
                for size in np.linspace(TIE, 100, 20)
            ]
        options = itertools.product(enumerate(COSTS, 1), years)
        built = [
            (tuple(TIE + STEP * k * (years >= year)), cost * self.discount[year])
            for (k, cost), year in options
        ]
        return [((TIE,) * len(years), 0.0), *built]

    @cache  # noqa: B019
    def clear(self, capacity, carbon_price, tariff=0.0, plant=None):
        """``plant`` fixes the gas that is built. The tariff is paid in the years of an upgrade."""
        shape = (*self.growth.shape, 2)
        count, strategic, stores = int(np.prod(shape)), "Cournot" in self, "storage" in self
        size = len(NAMES) * count + 1
        x = dict(zip(NAMES, np.eye(size)[:-1].reshape(len(NAMES), count, size), strict=True))
        gas, year = np.eye(size)[-1], np.indices(shape)[1].ravel()
        weight = (self.probability[:, None, None] * self.discount[:, None] * HOURS).ravel()
        own = (self.growth[..., None] * LOAD).ravel()
        margin = ("chance constraint" in self) * (ERRORS.max() + RADIUS / RISK)
        charge = tariff * (np.array(capacity) > TIE)[year]
        before = x["level"].reshape(-1, 2, size)[:, ::-1].reshape(count, size)
        equal = [
            (x["coal"] + x["wind"] - x["mill"] - x["flow"], 0),
            (
                x["gas"] + x["flow"] + x["unserved"] + x["discharge"] - x["charge"] - x["town"],
                own + ("feeders" in self),
            ),
            (x["level"] - before - 0.9 * x["charge"] + x["discharge"], 0),
        ]
        free = "extendable plant" in self
        equal += [] if free and plant is None else [(gas[None], plant if free else GAS)]
        tops = {"coal": 200, "wind": 38, "unserved": own, "flow": np.array(capacity)[year] - margin}
        tops |= dict.fromkeys(("mill", "town"), 1e3 * strategic) | dict.fromkeys(
            NAMES[-3:], 7 * stores
        )
        most = [(x[name], top) for name, top in tops.items()] + [
            (x["gas"] - gas, 0),
            (-x["flow"], tops["flow"]),
        ]
        most += [(-x[name], 0) for name in NAMES if name != "flow"]
        most.append((-gas[None], -4))
        costs = {"coal": 11, "gas": 47, "unserved": VOLL, "mill": -40, "town": -80}
        running = weight @ sum(cost * x[name] for name, cost in costs.items())
        running = running + free * PLANT_RATE * self.discount.sum() * gas
        tonnes = x["coal"] + 0.4 * x["gas"]
        volume = sum(x[name] for name in (*NAMES[:5], "charge", "discharge")) - x["unserved"]
        slopes, power = (
            np.diag(weight @ (0.3 * x[north] + 0.4 * x[south]))
            for north, south in (("mill", "town"), ("coal", "gas"))
        )
        rows, settings = [*equal, *most], clarabel.DefaultSettings()
        settings.verbose, settings.tol_gap_abs, settings.tol_gap_rel = False, 1e-10, 1e-10
        counts = [sum(len(matrix) for matrix, _ in part) for part in (equal, most)]
        found = clarabel.DefaultSolver(
            sp.csc_matrix(slopes + strategic * power),
            running + carbon_price * weight @ tonnes + (weight * charge) @ volume,
            sp.csc_matrix(np.vstack([matrix for matrix, _ in rows])),
            np.concatenate([np.broadcast_to(side, len(matrix)) for matrix, side in rows]) * 1.0,
            [clarabel.ZeroConeT(counts[0]), clarabel.NonnegativeConeT(counts[1])],
            settings,
        ).solve()
        assert "Solved" in str(found.status)
        point, (north, south) = np.array(found.x), -np.reshape(found.z[: 2 * count], (2, count))
        rent = np.bincount(year, (south - north) * (x["flow"] @ point))
        surplus, emissions = -running @ point - point @ slopes @ point / 2, weight @ tonnes @ point
        lost = (x["unserved"] @ point > 1e-3) * weight / self.discount[year]
        revenue = (weight * charge) @ (volume @ point + own)
        traders = surplus - rent.sum() - carbon_price * emissions
        return Outcome(surplus, emissions, rent, traders, revenue, np.bincount(year, lost).max())

    def guarantee(self, capacity):
        """The line takes the wind's excess, and the load must be served without it."""
        served = (self.growth * LOAD.max() <= GAS + np.array(capacity)).all()
        return (
            1
            - 4
            * ERRORS.var()
            / (9 * min(38, min(capacity) - 38, self.growth.min() * LOAD.min() - 38) ** 2)
            if served
            else 0
        )
