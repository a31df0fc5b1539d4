"""gp.Bilevel against published optima and brute force, by every method."""

import functools

import linopy
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from bilevel_problems import TEXTBOOK, brute_force, design_example, model_of, random_problem
from conftest import further, seeds

import gridplan as gp
from gridplan.bilevel.methods import _strong_duality

pytestmark = pytest.mark.filterwarnings("ignore:The result is verified, but a big-M is assumed")
METHODS = ["auto", "big-m", "sos1", "strong-duality"]
KINDS = [(quadratic, integer) for quadratic in (False, True) for integer in (False, True)]


@pytest.fixture(autouse=True)
def _quick_to_hand_over(monkeypatch):
    monkeypatch.setattr(_strong_duality, "_STALLED", 2.0)


def optimum(model, method="auto", **options):
    """The minimum, infinite where there is none. Only an assumed big-M may leave it unproven."""
    try:
        result = model.solve(method, **options)
    except gp.InfeasibleError:
        return np.inf
    except gp.CaseError as error:
        if "leader's objective is unbounded" not in str(error):
            raise
        return -np.inf
    assumed = not all(block["proven"].all() for block in result.big_m.values())
    assert result.status == ("feasible" if assumed else "optimal")
    assert result.certificate.passed
    return result.objective


def near(value):
    return pytest.approx(value, rel=2e-6, abs=2e-6)


@functools.cache
def seeded(seed, quadratic, integer, priced=False):
    problem = random_problem(seed, quadratic=quadratic, integer=integer, priced=priced)
    return problem, brute_force(problem)


@pytest.mark.parametrize("problem", TEXTBOOK, ids=lambda problem: problem["name"])
def test_textbook_problems(problem):
    model = model_of(problem)
    published = np.inf if problem["status"] == "infeasible" else problem["F_opt"]
    for method in METHODS + ["search"] * (not problem["x_bounds"]):
        assert optimum(model, method) == pytest.approx(published, abs=problem["tol"]), method


@pytest.mark.parametrize("method", METHODS)
def test_the_example_with_a_large_dual(method):
    result = design_example().solve(method)
    assert result.status == "optimal"
    assert (result.objective, result.bound) == near((102, 102))
    assert (result.solution["x"], result.solution["y"]) == near((2, 100))
    assert result.dual["limit"] == near(-100)
    assert result.follower_objective["market"] == near(100)


@pytest.mark.parametrize("priced", [False, True], ids=["quantities", "duals"])
@pytest.mark.parametrize(("quadratic", "integer"), KINDS)
@pytest.mark.parametrize("seed", seeds(1, 5))
def test_all_methods_agree_with_brute_force(seed, quadratic, integer, priced):
    problem, best = seeded(seed, quadratic, integer, priced)
    model = model_of(problem)
    for method in METHODS + ["search"] * integer:
        assert optimum(model, method) == near(best), method


@pytest.mark.parametrize(
    "change",
    [
        {"flip_follower": True},
        {"flip_leader": True},
        {"bounds_as_rows": True},
        {"factors": [1e4, 1]},
        {"factors": [1e-4, 1]},
        {"factors": [1e-4, 1e4], "flip_follower": True, "bounds_as_rows": True},
    ],
    ids=str,
)
@pytest.mark.parametrize(("quadratic", "integer"), KINDS)
@pytest.mark.parametrize("seed", [1, *further(0, 2)])
def test_the_way_of_writing_changes_nothing(seed, change, quadratic, integer):
    problem, best = seeded(seed, quadratic, integer, seed == 1)
    model, sign = model_of(problem, **change), -1 if "flip_leader" in change else 1
    for method in ("big-m", "search" if integer else "sos1"):
        found = optimum(model, method)
        assert (sign * found if np.isfinite(found) else found) == near(best), (seed, method)


@pytest.mark.filterwarnings("ignore:The big-M of")
@pytest.mark.parametrize(("quadratic", "integer"), KINDS)
@pytest.mark.parametrize("seed", seeds(1, 5))
def test_each_single_level_model_has_the_optimum_with_no_help(seed, quadratic, integer):
    """``solve`` starts from good guesses, which could hide a form that cuts the optimum off."""
    problem, best = seeded(seed, quadratic, integer)
    for method in ["big-m", "sos1"] + ["strong-duality"] * integer:
        single = model_of(problem, flip_follower=seed % 2 == 1).reformulate(method)
        found = single.objective.value if single.solve()[0] == "ok" else np.inf
        slack = 2e-2 if quadratic and method == "strong-duality" else 1e-4
        assert found == pytest.approx(best, abs=slack), (seed, method)


def test_many_binaries_are_left_to_a_solver():
    m, items = gp.Bilevel(), pd.RangeIndex(14, name="item")
    worth = xr.DataArray(np.arange(1.0, 15), [items])
    blocked = m.leader.add_variables(coords=[items], binary=True, name="blocked")
    m.leader.add_constraints(blocked.sum() <= 6)
    follower = m.add_follower()
    taken = follower.add_variables(0, coords=[items], name="taken")
    follower.add_constraints(taken + blocked <= 1)
    follower.add_constraints(taken.sum() <= 2)
    follower.add_objective((worth * taken).sum(), sense="max")
    m.leader.add_objective((worth * taken).sum())
    result = m.solve()
    assert "too many to list" in result.reason
    assert result.objective == near(8 + 7) == optimum(m, "search")


def test_a_tie_at_zero_does_not_upset_the_scaling():
    problem, best = seeded(247, True, True)
    assert optimum(model_of(problem, flip_follower=True)) == near(best)


@pytest.mark.parametrize("quadratic", [False, True])
@pytest.mark.parametrize("sense", ["min", "max"])
@pytest.mark.parametrize("seed", seeds(1, 3))
def test_duals_equal_linopys_own(seed, sense, quadratic):
    rng, plain = np.random.default_rng(seed), linopy.Model()
    rows, items = pd.Index(list("abc"), name="row"), pd.RangeIndex(6, name="item")
    size = plain.add_variables(1, 1, name="size")
    y = plain.add_variables(0, 10, [items], name="y")
    for name, sign in {"most": "<=", "least": ">=", "exactly": "="}.items():
        weights = xr.DataArray(rng.uniform(0.1, 2, (3, 6)), [rows, items])
        mask = xr.DataArray([True, name != "exactly", name == "most"], [rows])
        limit = weights.sum("item") * {"<=": 3.3, ">=": 2.7, "=": 3}[sign]
        plain.add_constraints((weights * y).sum("item") - size, sign, limit, name, mask=mask)
    cost = (xr.DataArray(rng.normal(0, 3, 6), [items]) * y).sum()
    cost = (0.1 * y * y).sum() + cost if quadratic else cost
    plain.add_objective(cost if sense == "min" else -cost, sense=sense)
    m = gp.Bilevel.from_linopy(plain, leader=["size"])
    plain.solve("highs", io_api="direct", output_flag=False)
    assert max(abs(constraint.dual).max() for _, constraint in plain.constraints.items()) > 0.01

    # A leader that uses the duals gets them from the conditions, and otherwise from a fresh solve.
    results = [m.solve()]
    prices = [m.followers["follower"].dual(name).fillna(0).sum() for name in plain.constraints]
    m.leader.add_objective(sum(prices))
    results += [m.solve(method) for method in ("search", "sos1", "big-m")]
    for result in results:
        assert result.follower_objective["follower"] == pytest.approx(plain.objective.value)
        for name, constraint in plain.constraints.items():
            expected = constraint.dual.reset_coords(drop=True)
            xr.testing.assert_allclose(result.dual[name], expected, atol=1e-4)


@pytest.mark.usefixtures("gurobi")
@pytest.mark.parametrize(("quadratic", "integer"), KINDS)
@pytest.mark.parametrize("seed", seeds(1, 4))
def test_gurobi_agrees_with_brute_force(seed, quadratic, integer):
    problem, best = seeded(seed, quadratic, integer, seed % 2 == 1)
    for method in METHODS + ["search"] * integer:
        assert optimum(model_of(problem), method, solver="gurobi") == near(best), method


@pytest.mark.usefixtures("gurobi")
def test_gurobi_takes_duals_that_are_negative():
    problem = random_problem(252, quadratic=False, integer=False)
    problem["upper"]["cd"] = np.array([-1, 0, -2])
    model = model_of(problem, flip_follower=True, bounds_as_rows=True, factors=[1e-4, 1e-4, 1e4])
    assert optimum(model, "sos1", solver="gurobi") == near(brute_force(problem))
