"""Each refusal names the block and a way forward, and no solver's status becomes a solution."""

import signal
import sys

import linopy
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from bilevel_problems import TEXTBOOK, design_example, model_of
from test_bilevel_followers import ball

import gridplan as gp
from gridplan.bilevel import _reformulation, _warm_start
from gridplan.solvers import _progress
from gridplan.solvers._program import Solution

METHODS = ["auto", "big-m", "sos1", "strong-duality"]
ITEMS = pd.Index(["a", "b"], name="item")
GAPPED = xr.DataArray([1, np.nan], [ITEMS])


def foreign(kind):
    if kind == "large":
        large = gp.Bilevel().leader.add_variables(coords=[pd.RangeIndex(300_000, name="t")])
        return large.isel(t=2**18, drop=True)
    if kind == "bilevel":
        return design_example().variables["y"]
    return linopy.Model().add_variables(name="y")


def plain(**kind):
    model = linopy.Model()
    model.add_objective(1 * model.add_variables(0, 1, name="on", **kind))
    return model


def separate(m):
    follower = m.add_follower("each", separate="item")
    return follower, follower.add_variables(0, 1, [ITEMS], name="z")


def objective(author, expression, **options):
    author.add_objective(expression, overwrite=True, **options)


def coupled(m):
    follower, z = separate(m)
    follower.add_objective((z * z).sum() + z.sel(item="a", drop=True) * z.sel(item="b", drop=True))


def indefinite(f):
    a, b = (f.add_variables(0, 1, name=name) for name in "ab")
    objective(f, a * a + b * b + 3 * a * b)


MISTAKES = {
    "'n' of follower 'market' is integer.*Give the variable to the leader": lambda m, f, x, y: (
        f.add_variables(integer=True, name="n")
    ),
    "'n' of follower 'market' is integer": lambda m, f, x, y: f.add_variables(
        binary=True, name="n"
    ),
    "'s' is semi-continuous": lambda m, f, x, y: m.leader.add_variables(
        1, 2, name="s", semi_continuous=True
    ),
    "'market' is not convex in 'y'. Check the sense": lambda m, f, x, y: objective(f, -1 * y * y),
    "'market' is not concave in 'y'": lambda m, f, x, y: objective(f, y * y, sense="max"),
    "'market' is not convex in '[ab]'": lambda m, f, x, y: indefinite(f),
    "'c' multiplies 'x' by 'y'.*discrete steps": lambda m, f, x, y: f.add_constraints(
        x * y, "<=", 1, name="c"
    ),
    "'c' multiplies 'y' by 'y'.*add_cones": lambda m, f, x, y: f.add_constraints(
        y * y, "<=", 1, name="c"
    ),
    "'c' multiplies 'y' by 'k'.*finite bounds": lambda m, f, x, y: f.add_constraints(
        y * m.leader.add_variables(integer=True, name="k"), "<=", 1, name="c"
    ),
    "'c' has products, so it needs lhs, sign and rhs": lambda m, f, x, y: m.leader.add_constraints(
        x * y, name="c"
    ),
    "'empty' has no variables": lambda m, f, x, y: m.add_follower("empty"),
    "'each' has no objective.*add_objective": lambda m, f, x, y: separate(m),
    "name of its own": lambda m, f, x, y: m.add_follower("market"),
    "set already.*overwrite": lambda m, f, x, y: f.add_objective(2 * y),
    "Did you mean 'max'": lambda m, f, x, y: objective(f, y, sense="maxi"),
    "must be a linopy expression": lambda m, f, x, y: objective(f, "y"),
    "Did you mean 'limit'": lambda m, f, x, y: f.dual("limits"),
    "'market' uses its own dual 'limit-dual'": lambda m, f, x, y: f.add_constraints(
        y >= f.dual("limit")
    ),
    "'w' lacks the dimension 'item'": lambda m, f, x, y: separate(m)[0].add_variables(name="w"),
    "'c' lacks the dimension 'item'": lambda m, f, x, y: (pair := separate(m))[0].add_constraints(
        pair[1].sum() <= 1, name="c"
    ),
    "'each' multiplies variables of two item labels": lambda m, f, x, y: coupled(m),
    "bound of 'w' at item 'b' is NaN": lambda m, f, x, y: f.add_variables(0, GAPPED, name="w"),
    "'c' has a NaN or an infinity": lambda m, f, x, y: f.add_constraints(np.inf * y <= 1, name="c"),
    "objective of the leader has a NaN": lambda m, f, x, y: objective(m.leader, np.inf * x),
    "'c' compares numbers": lambda m, f, x, y: f.add_constraints(True, name="c"),
    "'limit' uses a variable of another model": lambda m, f, x, y: m.constraints["limit"].update(
        lhs=x + foreign("bilevel")
    ),
    "'leader' uses a variable.*removed": lambda m, f, x, y: m.variables.remove("x"),
    "Unknown option 'penalty'": lambda m, f, x, y: f.add_constraints(y <= 1, penalty=1),
    "picks whole cones": lambda m, f, x, y: f.add_cones(
        GAPPED.fillna(1) * y, 1, dim="item", mask=GAPPED > 0
    ),
    "array without labels": lambda m, f, x, y: f.add_cones([y], np.ones(2)),
    "'clarabel' cannot branch": lambda m, f, x, y: m.solve(solver="clarabel"),
    "'stray' was added to": lambda m, f, x, y: x.model.add_constraints(x <= 1, name="stray"),
    "Cone 'c' needs terms that have the dimension 'item'": lambda m, f, x, y: f.add_cones(
        [y], 1, dim="item", name="c"
    ),
    "'on' of follower 'follower' is integer": lambda m, f, x, y: gp.Bilevel.from_linopy(
        plain(binary=True)
    ),
    "Did you mean 'on'": lambda m, f, x, y: gp.Bilevel.from_linopy(plain(), ["onn"]),
    "Expected a linopy.Model": lambda m, f, x, y: gp.Bilevel.from_linopy(m),
    "The model has no objective": lambda m, f, x, y: gp.Bilevel.from_linopy(linopy.Model()),
    "has no follower": lambda m, f, x, y: gp.Bilevel().solve(),
    "'search' does not apply.*'x' is continuous. Use.*'sos1'": lambda m, f, x, y: m.solve("search"),
    "'single-level' does not apply": lambda m, f, x, y: m.reformulate("single-level"),
    "'big-m' does not apply: the cone 'rim'.*'strong-duality'": lambda m, f, x, y: ball(
        integer=True
    ).solve("big-m"),
    "'sos1' does not apply: the cone": lambda m, f, x, y: ball(integer=True).reformulate("sos1"),
    "'search' is no single-level model": lambda m, f, x, y: m.reformulate("search"),
    "Did you mean 'big-m'": lambda m, f, x, y: m.solve("bigm"),
    "Did you mean 'time_limit'": lambda m, f, x, y: m.solve(timelimit=1),
    "'highs' cannot.*'big-m'": lambda m, f, x, y: m.solve("sos1", solver="highs"),
    "does not give to solver 'clarabel'": lambda m, f, x, y: m.solve("big-m", solver="clarabel"),
    "'sos1' uses no big_m": lambda m, f, x, y: m.solve("sos1", big_m=5),
    "Did you mean 'limit-dual'": lambda m, f, x, y: m.solve(big_m={"limit": 5}),
    "positive and finite, not -5": lambda m, f, x, y: m.solve(big_m={"limit-dual": -5}),
    "positive and finite, not 'big'": lambda m, f, x, y: m.solve(big_m="big"),
    "dimension 'item', which that block lacks": lambda m, f, x, y: m.solve(
        big_m={"limit-dual": GAPPED}
    ),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistakes(message):
    m = design_example()
    with pytest.raises(gp.CaseError, match=message):  # noqa: PT012
        MISTAKES[message](m, m.followers["market"], m.variables["x"], m.variables["y"])
        m.solve()


@pytest.mark.parametrize("kind", ["linopy", "bilevel", "large"])
def test_a_variable_of_another_model_is_found_wherever_it_stands(kind):
    m, other = design_example(), foreign(kind)
    f, y = m.followers["market"], m.variables["y"]
    for add in (
        lambda: f.add_constraints(other <= 1, name="c"),
        lambda: f.add_constraints(y + other <= 1, name="c"),
        lambda: f.add_constraints(y, "<=", other, name="c"),
        lambda: f.add_constraints([(1, y), (1, other)], "<=", 1, name="c"),
        lambda: m.leader.add_constraints(y * other, "<=", 1, name="c"),
        lambda: f.add_cones([y, other], 1, name="c"),
        lambda: objective(m.leader, y + other),
    ):
        with pytest.raises(
            gp.CaseError, match=r"('c.*'|'leader') uses a variable of another model"
        ):
            add()
    f.add_constraints(y <= 50, name="c")
    assert m.solve().objective == pytest.approx(51.5)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_a_missing_right_hand_side_does_not_drop_its_row():
    with linopy.options:
        linopy.options["semantics"] = "legacy"
        m = design_example()
        f, z = m.followers["market"], m.leader.add_variables(0, 5, [ITEMS], name="z")
        for arguments in ([z <= GAPPED], [z, "<=", GAPPED], [z, "<=", GAPPED.to_series()]):
            with pytest.raises(gp.CaseError, match=r"'c' has NaN.*mask"):
                f.add_constraints(*arguments, name="c")
        for arguments in ([z, ">=", [np.nan, 1]], [z, "<=", GAPPED[:1]], [z * z, "<=", GAPPED[:1]]):
            with pytest.raises(gp.CaseError, match=r"'c' has NaN.*mask"):
                m.leader.add_constraints(*arguments, name="c")
        assert f.add_constraints(z <= GAPPED, name="c", mask=GAPPED.notnull()).ncons == 1


def test_a_leader_needs_an_objective():
    m = gp.Bilevel()
    m.leader.add_variables(0, 1, name="x")
    follower = m.add_follower()
    follower.add_objective(follower.add_variables(0, 1))
    with pytest.raises(gp.CaseError, match="leader has no objective"):
        m.solve()


@pytest.mark.parametrize("method", [*METHODS, "search"])
@pytest.mark.parametrize("curved", [False, True])
def test_an_unbounded_follower(method, curved):
    m = gp.Bilevel()
    x = m.leader.add_variables(0, 2, name="x", integer=method == "search")
    follower = m.add_follower("market")
    y, z = (
        follower.add_variables(0, xr.DataArray([1, np.inf], [ITEMS]), name="y"),
        follower.add_variables(0, 4, name="z"),
    )
    follower.add_constraints(y >= x - 1)
    follower.add_objective(curved * z * z - y.sum())
    m.leader.add_objective(x + y.sum())
    with pytest.raises(gp.CaseError, match=r"'market' is unbounded.* 'y' at item 'b'. Bound"):
        m.solve(method)


@pytest.mark.parametrize("method", [*METHODS, "search"])
def test_a_decision_that_leaves_the_follower_unbounded_is_not_taken(method):
    m = gp.Bilevel()
    price = m.leader.add_variables(0, 9, name="price", integer=method == "search")
    follower = m.add_follower()
    y = follower.add_variables(1, name="y")
    follower.add_objective(price * y - 4 * y)
    m.leader.add_objective(price + y)
    assert m.solve(method, time_limit=np.inf).objective == pytest.approx(5)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("along", ["decision", "dual"])
def test_an_unbounded_leader(along, method):
    m = gp.Bilevel()
    x = m.leader.add_variables(0, name="x")
    follower = m.add_follower()
    y = follower.add_variables(0, np.inf if along == "decision" else 3, name="y")
    follower.add_constraints(y >= x, name="floor")
    follower.add_objective(1 * y)
    m.leader.add_objective(y if along == "decision" else follower.dual("floor"), sense="max")
    with pytest.raises(
        gp.CaseError, match=r"leader's objective is unbounded along '(x|floor-dual)'"
    ):
        m.solve(method)


@pytest.mark.parametrize("method", METHODS)
def test_infeasibility_is_located(method):
    with pytest.raises(gp.InfeasibleError, match="leader's constraints 'upper'"):
        model_of(TEXTBOOK[8]).solve(method)
    m = design_example()
    m.followers["market"].add_constraints(m.variables["y"] <= -2, name="cap")
    with pytest.raises(gp.InfeasibleError, match="'cap' is missed by 2"):
        m.solve(method)
    m.leader.add_variables(0.2, 0.8, name="k", integer=True)
    with pytest.raises(gp.InfeasibleError, match="'k' has no value"):
        m.solve(method)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("status", ["failed", "unbounded"])
def test_a_solvers_status_is_no_solution(status, method, monkeypatch):
    for module in (_reformulation, _warm_start):
        monkeypatch.setattr(module, "solve", lambda *_, **__: Solution(status))
    with pytest.raises(gp.SolverError, match="failed numerically"):
        design_example().solve(method)


@pytest.mark.parametrize("method", METHODS)
def test_no_time_is_no_solution(method):
    with pytest.raises(gp.SolverError, match="time limit"):
        design_example().solve(method, time_limit=0)


def test_ctrl_c_returns_the_best_decision_so_far(monkeypatch, keyboard):
    def press(self, best, bound):
        if np.isfinite(best) and signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(_progress.Progress, "update", press)
    result = model_of(TEXTBOOK[5]).solve("sos1")
    assert (result.status, result.certificate.passed) == ("feasible", True)
    assert result.bound < -37 <= result.objective + 1e-9


def test_gurobi_that_is_missing(monkeypatch):
    monkeypatch.setitem(sys.modules, "gurobipy", None)
    with pytest.raises(gp.CaseError, match="needs the package gurobipy"):
        design_example().solve(solver="gurobi")


@pytest.mark.parametrize("method", ["sos1", "search"])
def test_a_model_too_large_for_gurobis_licence(method, gurobi):
    model = gurobi.Model(env=gurobi.Env(params={"OutputFlag": 0}))
    model.addVars(2001)
    try:
        model.optimize()
        pytest.skip("This Gurobi licence has no size limit")
    except gurobi.GurobiError:
        m = gp.Bilevel()
    x = m.leader.add_variables(0, 3, name="x", integer=True)
    follower = m.add_follower()
    y = follower.add_variables(0, 9, [pd.RangeIndex(2100, name="i")], name="y")
    follower.add_constraints(y >= x)
    follower.add_objective(y.sum())
    m.leader.add_objective(y.sum(), sense="max")
    with pytest.raises(gp.SolverError, match=r"too large for this Gurobi licence.*open one"):
        m.solve(method, solver="gurobi")
