"""Seeded property tests on small random studies."""

from dataclasses import replace

import numpy as np
import pytest
from brute_force import best_welfare, random_study

import gridplan as gp

FLAVOURS = ["linear", "ties", "elastic", "cournot", "years", "unlimited"]


@pytest.mark.parametrize("flavour", FLAVOURS)
@pytest.mark.parametrize("seed", range(3))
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
@pytest.mark.parametrize("flavour", ["linear", "elastic", "years", "unlimited"])
def test_central_plan_equals_brute_force(flavour, method):
    study = random_study(4, flavour)
    plan = gp.plan_central(study.case(), damage_cost=study.damage_cost, method=method)
    obedient = replace(study, market=gp.Market(carbon_price=study.damage_cost))
    assert plan.status == "optimal"
    assert plan.welfare == pytest.approx(best_welfare(obedient), rel=2e-6)


@pytest.mark.parametrize("flavour", FLAVOURS)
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
