"""Studies whose answers are known."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from conftest import further

import gridplan as gp

OPTIMA = pd.read_csv(Path(__file__).parents[1] / "data" / "three_node" / "optima.csv")


def solve(row, **options):
    market = gp.Market(competition=row.competition, carbon_price=row.carbon_price)
    return gp.plan_welfare(gp.cases.three_node(), market, damage_cost=row.damage_cost, **options)


def numbers(text):
    return [float(word) for word in text.split()]


@pytest.mark.parametrize("row", list(OPTIMA.itertuples()), ids=lambda row: str(row[:4]))
def test_three_node_optimum(row):
    plan = solve(row)
    total = plan.summary()
    assert plan.status == "optimal"
    assert plan.certificate.passed
    assert list(plan.data["line_capacity"].values[0]) == numbers(row.line_capacity)
    assert plan.welfare == pytest.approx(row.welfare, abs=0.1)
    for account in ("consumer_surplus", "producer_surplus", "merchandising_surplus"):
        assert total[account] == pytest.approx(getattr(row, account), abs=1)
    assert total["emissions"] == pytest.approx(row.emissions, abs=0.06)
    assert total["tax_revenue"] == pytest.approx(row.carbon_price * total["emissions"])
    assert total["damage"] == pytest.approx(row.damage_cost * total["emissions"])
    gains = total[["consumer_surplus", "producer_surplus", "merchandising_surplus", "tax_revenue"]]
    assert gains.sum() - total["damage"] - total["line_cost"] == pytest.approx(row.welfare, abs=0.1)
    plants = plan.data["unit_capacity"].sel(unit=["u1", "u2", "u3"]).values[0]
    np.testing.assert_allclose(plants, numbers(row.unit_capacity), atol=0.06)


# Each takes seconds, so benchmarks/three_node.py runs all thirty.
@pytest.mark.parametrize("index", [12, *further(22)])
def test_strong_duality_finds_the_same_plan(index):
    row = OPTIMA.iloc[index]
    plan = solve(row, method="strong-duality")
    assert plan.status == "optimal"
    assert list(plan.data["line_capacity"].values[0]) == numbers(row.line_capacity)
    assert plan.welfare == pytest.approx(row.welfare, abs=0.1)


@pytest.mark.parametrize("damage", [50, *further(0, 100)])
def test_a_full_carbon_price_makes_the_market_central(damage):
    case = gp.cases.three_node()
    central = gp.plan_central(case, damage_cost=damage, method="single-level")
    market = gp.plan_welfare(case, gp.Market(carbon_price=damage), damage_cost=damage)
    assert market.welfare == pytest.approx(central.welfare, rel=1e-8)
    for name in ("line_capacity", "unit_capacity", "dispatch", "price"):
        np.testing.assert_allclose(market.data[name], central.data[name], atol=1e-3)


@pytest.mark.parametrize(
    ("case", "cost"),
    [
        (lambda: gp.cases.garver(redispatch=False), 200),
        (gp.cases.garver, 110),
        (gp.cases.ieee24, 152),
    ],
)
@pytest.mark.parametrize("planner", [gp.plan_central, gp.plan_welfare])
def test_least_investment(planner, case, cost):
    plan = planner(case())
    assert plan.status == "optimal"
    assert plan.cost == plan.investment_cost == pytest.approx(cost)
    assert plan.bound == pytest.approx(-cost)


def test_search_proves_garver_without_listing_its_plans():
    plan = gp.plan_central(gp.cases.garver(redispatch=False), method="search")
    assert plan.status == "optimal"
    assert dict(plan.built[["asset", "count"]].values) == {"2-6": 4, "3-5": 1, "4-6": 2}
