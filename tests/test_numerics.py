"""Quadratic markets at the sizes of real systems."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from brute_force import best_welfare, random_study
from conftest import further
from pytest import approx  # noqa: PT013
from small_cases import buyer, unit, values

import gridplan as gp
from gridplan.solvers._choice import open_session
from gridplan.solvers._clock import Clock
from gridplan.solvers._highs import HighsSession
from gridplan.solvers._program import Bounds, Function, Program
from gridplan.solvers._split import SplitSession


def enlarged(study, power, hours):
    """The same study in other units: its welfare is ``power * hours`` times as large."""
    lines, units, upgrades = study.lines.copy(), study.units.copy(), study.upgrades.copy()
    for table in (lines, units, upgrades):
        table["capacity"] *= power
    units["demand_slope"] /= power
    upgrades[["cost", "annual_cost"]] *= power * hours
    weights = [hours * weight for weight in study.weights]
    return replace(
        study, lines=lines, units=units, upgrades=upgrades, load=study.load * power, weights=weights
    )


@pytest.mark.parametrize("method", ["search", "strong-duality"])
@pytest.mark.parametrize(("power", "hours"), [(1000, 4000), (0.001, 1)])
@pytest.mark.parametrize("flavour", ["cournot", *further("elastic")])
def test_units_do_not_change_the_plan(flavour, power, hours, method):
    study = replace(random_study(0, flavour), voll=1e4, weights=[2.0, 0.01])
    plan = enlarged(study, power, hours).plan(method=method)
    assert plan.status == "optimal"
    assert plan.welfare == approx(power * hours * best_welfare(study), rel=2e-6)


@pytest.mark.parametrize("size", [1, 10, 1000])
@pytest.mark.parametrize("near", [21, 20.01])
def test_an_hour_beside_a_year_is_cleared_as_exactly(near, size):
    units = {
        "dirty": unit("a", 100 * size, 20, emission_rate=1),
        "clean": unit("a", 60 * size, 20),
        "near": unit("a", 60 * size, near),
        "town": buyer("a", 100, 1 / size),
    }
    periods = {0: {"weight": 8759}, 1: {"weight": 1}}
    case = gp.build_case(nodes={"a": {"load": 10 * size}}, voll=1e4, periods=periods, units=units)
    plan = gp.clear(case, damage_cost=50)
    assert values(plan, "price") == approx([20, 20])
    assert values(plan, "dispatch") == [approx(size * np.array([30, 60, 0, -80]), abs=1e-6)] * 2


def test_a_huge_number_serves_as_infinity():
    units = {"g": unit("a", 1e9, 20), "d": buyer("a", 100) | {"capacity": 1e9}}
    assert values(gp.clear(gp.build_case(nodes=["a"], units=units)), "dispatch") == approx(
        [80, -80]
    )
    study = random_study(1, "cournot")
    plan = replace(study, units=study.units.replace(np.inf, 1e9)).plan()
    assert plan.welfare == approx(best_welfare(study), rel=2e-6)


def test_a_distant_limit_still_holds():
    units = {"g": unit("a", 1e9, 20), "d": buyer("a", 100), "sink": buyer("a", 30, slope=0)}
    plan = gp.clear(gp.build_case(nodes=["a"], units=units))
    assert values(plan, "dispatch")[0] == approx(1e9)
    assert values(plan, "price") == approx(30)


def test_a_limit_that_is_just_reached_costs_no_digits():
    plan = gp.clear(
        gp.build_case(nodes=["a"], units={"g": unit("a", 80, 20), "d": buyer("a", 100)})
    )
    assert values(plan, "price") == approx(20, abs=1e-9)


@pytest.mark.parametrize("seed", range(3))
def test_continuous_lines_under_cournot_beat_a_scan(seed):
    rng = np.random.default_rng(seed)
    units = {
        f"g{n}": unit(n, 200, rng.uniform(5, 60), firm=n, emission_rate=rng.random()) for n in "ab"
    }
    units |= {f"d{n}": buyer(n, rng.uniform(80, 160), rng.uniform(0.5, 2)) for n in "ab"}
    ends = {"from_node": "a", "to_node": "b", "capacity": 0, "extendable": True, "capital_cost": 2}
    case = gp.build_case(nodes=["a", "b"], units=units, lines={"ab": ends})
    market = gp.Market(competition="cournot")
    plan = gp.plan_welfare(case, market, damage_cost=40)
    sizes = np.linspace(0, 60, 13)
    scan = [gp.clear(case.assign(line_capacity=k), market, damage_cost=40).welfare for k in sizes]
    assert plan.status == "optimal"
    assert max(scan) - 1e-2 <= plan.welfare <= max(scan) + 100


@pytest.mark.parametrize("tiny", [1e-12, 1e-5, 1e-2])
def test_tiny_assets_do_not_set_the_scale(tiny):
    units = {f"roof {k}": unit("a", tiny, 0) for k in range(9)}
    units |= {"g": unit("a", np.inf, 20), "d": buyer("a", 100, 0.001)}
    plan = gp.clear(gp.build_case(nodes=["a"], units=units))
    assert values(plan, "dispatch")[-2:] == approx([8e4 - 9 * tiny, -8e4])


@pytest.mark.parametrize("seed", range(3))
def test_independent_hours_are_solved_apart_to_the_same_optimum(seed):
    rng, hours, shape = np.random.default_rng(seed), 60, (12, 40)
    blocks = [rng.uniform(-1, 1, shape) for _ in range(hours)]
    matrix = sp.csr_array(sp.block_diag([*blocks, np.zeros((1, 1))]))
    matrix.eliminate_zeros()
    size, level = matrix.shape[1], matrix @ rng.random(matrix.shape[1])
    bounds = Bounds(np.zeros(size), np.ones(size), level - 0.1, level)
    program = Program.continuous(
        Function(rng.normal(size=size), sp.csr_array((size, size)), 7), matrix, bounds
    )
    apart, whole = open_session(program), HighsSession(program)
    assert isinstance(apart, SplitSession)

    def both(bounds):
        found, expected = (session.solve(bounds, Clock()) for session in (apart, whole))
        assert found.status == expected.status
        if found.x is not None:
            assert found.objective == pytest.approx(expected.objective)
            assert np.r_[found.x, found.duals] == pytest.approx(
                np.r_[expected.x, expected.duals], abs=1e-6
            )
        return found.status

    def changed(name, column, value):
        return replace(
            bounds,
            **{name: np.where(np.arange(size) // 40 == column, value, getattr(bounds, name))},
        )

    assert both(bounds) == both(changed("upper", 30, 2)) == "optimal"
    assert both(changed("upper", 30, 0)) == "infeasible"
    linear = np.r_[rng.normal(size=size - 1), -1]
    for session in (apart, whole):
        session.reprice(linear)
    assert both(bounds) == "optimal"
    assert both(changed("upper", hours, np.inf)) == "unbounded"
    assert open_session(program).solve(bounds, Clock.lasting(0)).status == "stopped"
