"""Seeded property tests on small random studies."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from brute_force import best_welfare, random_study
from conftest import further, seeds
from random_networks import FLAVOURS as NETWORKS
from random_networks import random_network
from small_cases import offer

import gridplan as gp

FLAVOURS = ["linear", "ties", "elastic", "cournot", "years", "unlimited"]


@pytest.mark.parametrize("flavour", FLAVOURS)
@pytest.mark.parametrize("seed", seeds(1, 3))
def test_search_equals_brute_force(seed, flavour):
    study = random_study(seed, flavour)
    plan = study.plan()
    assert (plan.status, plan.options["method"]) == ("optimal", "search")
    assert plan.welfare == pytest.approx(best_welfare(study), rel=2e-6)


@pytest.mark.parametrize(
    ("method", "flavour"),
    [("strong-duality", flavour) for flavour in FLAVOURS]
    + [("sos1", flavour) for flavour in FLAVOURS if flavour != "cournot"],
)
def test_reformulations_equal_search(flavour, method):
    study = random_study(10, flavour)
    plan = study.plan(method=method)
    assert (plan.status, plan.options["method"]) == ("optimal", method)
    assert plan.welfare == pytest.approx(study.plan().welfare, rel=2e-6)


@pytest.mark.parametrize("method", ["single-level", "search"])
@pytest.mark.parametrize("flavour", ["elastic", "years", *further("linear", "unlimited")])
def test_central_plan_equals_brute_force(flavour, method):
    study = random_study(4, flavour)
    plan = gp.plan_central(study.case(), damage_cost=study.damage_cost, method=method)
    obedient = replace(study, market=gp.Market(carbon_price=study.damage_cost))
    assert plan.status == "optimal"
    assert plan.welfare == pytest.approx(best_welfare(obedient), rel=2e-6)


@pytest.mark.parametrize("flavour", [*FLAVOURS[3:5], *further(*FLAVOURS[:3], *FLAVOURS[5:])])
def test_adding_a_candidate_never_lowers_welfare(flavour):
    study = random_study(5, flavour)
    welfare = [
        replace(study, upgrades=study.upgrades[:count]).plan().welfare
        for count in range(len(study.upgrades) + 1)
    ]
    assert (np.diff(welfare) >= -1e-6 * abs(welfare[0])).all()
    assert welfare[-1] > welfare[0] + 1


@pytest.mark.parametrize("flavour", ["linear", "cournot", "years"])
@pytest.mark.parametrize("seed", [6, 7])
def test_renaming_and_reordering_change_nothing(seed, flavour):
    study, rng = random_study(seed, flavour), np.random.default_rng(seed)
    case = study.case()
    dims = ("node", "unit", "line", "upgrade")
    names = {d: {old: f"{d} {rng.integers(10**6)}" for old in case[d].values} for d in dims}
    other = case.isel({d: rng.permutation(case.sizes[d]) for d in dims})
    other = other.assign_coords({d: [names[d][old] for old in other[d].values] for d in dims})
    for name, d in {
        "unit_node": "node",
        "from_node": "node",
        "to_node": "node",
        "upgrade_line": "line",
    }.items():
        other[name] = other[name].copy(data=[names[d][old] for old in other[name].values])
    first, second = (
        gp.plan_welfare(c, study.market, damage_cost=study.damage_cost)
        for c in (case, other.transpose(*reversed(list(other.dims))))
    )
    assert second.welfare == pytest.approx(first.welfare, rel=1e-7)
    assert set(second.built["upgrade"]) == set(first.built["upgrade"].map(names["upgrade"]))
    for variable, d in (("dispatch", "unit"), ("price", "node")):
        back = second.data[variable].sel({d: list(names[d].values())})
        np.testing.assert_allclose(back, first.data[variable], atol=1e-4)


@pytest.mark.parametrize("flavour", FLAVOURS)
def test_clearing_under_the_plan_gives_the_plan(flavour):
    study = random_study(5, flavour)
    plan = study.plan()
    again = gp.clear(plan.case, study.market, plan.built, damage_cost=study.damage_cost)
    assert len(plan.built)
    assert again.built.equals(plan.built)
    assert again.welfare == pytest.approx(plan.welfare, rel=1e-9)
    assert plan.investment_cost == pytest.approx(float(plan.data["line_cost"].sum()))


@pytest.mark.parametrize("flavour", ["scenarios", *further("plain", "quadratic")])
def test_search_equals_clearing_every_plan_on_a_network_with_every_feature(flavour):
    case = gp.from_pypsa(random_network(11, **NETWORKS[flavour]))
    case = case.assign(line_extendable=False, line_capacity=case["line_capacity"] / 2)
    ramp = case["line_min_flow"].notnull() & (case["line"] == "Link 3")
    case["line_ramp_up"] = xr.where(ramp, 0.1, np.nan)
    ends = {"from_node": "b0", "to_node": "i1", "capacity": 60, "reactance": 0.05}
    case = offer(
        case,
        {"line": "Transformer 0", "kind": "circuit", "cost": 300},
        {"line": "Link 3", "kind": "reconductor", "capacity": 30, "cost": 900},
        {"line": "set", "kind": "circuit", "cost": 200},
        {"line": "new", "kind": "circuit", "cost": 2000, **ends},
    )
    market, names = gp.Market(carbon_price=10), case["upgrade"].values
    welfare = [
        gp.clear(case, market, pd.DataFrame({"upgrade": taken}), damage_cost=80).welfare
        for count in range(len(names) + 1)
        for taken in itertools.combinations(names, count)
    ]
    plan = gp.plan_welfare(case, market, damage_cost=80)
    assert plan.status == "optimal"
    assert plan.welfare == pytest.approx(max(welfare), rel=2e-6)
    assert max(welfare) > max(welfare[0], welfare[-1])
