"""From linopy models, and back to them."""

import copy

import highspy
import linopy
import numpy as np
import pandas as pd
import pypsa
import pyscipopt
import pytest
import xarray as xr
from bilevel_problems import TEXTBOOK, design_example, model_of
from linopy.testing import assert_model_equal
from test_bilevel_followers import ball, importing
from test_bilevel_products import bilinear, merchant, switching

import gridplan as gp

pytestmark = pytest.mark.filterwarnings("ignore:The big-M of")
FORMS = ["big-m", "sos1", "strong-duality"]


def network(size=None):
    n = pypsa.Network(snapshots=range(3))
    n.snapshot_weightings["objective"] = [2.0, 3, 1]
    n.add("Bus", ["a", "b", "c"], v_nom=380)
    n.add(
        "Line",
        ["ab", "bc", "ca"],
        bus0=list("abc"),
        bus1=list("bca"),
        x=[10, 20, 30],
        s_nom=[60, 90, 40],
    )
    n.add(
        "Link",
        "merchant",
        bus0="a",
        bus1="c",
        p_nom=size or 0,
        p_nom_extendable=size is None,
        p_nom_max=300,
        capital_cost=70,
    )
    n.add(
        "Generator",
        list("uvwx"),
        bus=list("abcc"),
        p_nom=[400, 80, 60, 400],
        marginal_cost=[10, 27, 35, 61],
    )
    n.add("StorageUnit", "store", bus="c", p_nom=20, max_hours=2, efficiency_store=0.9)
    n.add("Load", "city", bus="c", p_set=[150, 310, 230])
    return n


def test_the_copy_of_a_pypsa_model_has_its_optimum_and_leaves_it_untouched():
    n = network()
    model = n.optimize.create_model(include_objective_constant=False)
    before = model.copy()
    m = gp.Bilevel.from_linopy(model, leader=["Link-p_nom"])
    result = m.solve()
    m.variables["Generator-p"].update(upper=0)
    assert_model_equal(model, before)
    model.solve("highs", output_flag=False)
    assert result.objective == pytest.approx(model.objective.value)
    assert "Link-ext-p_nom-upper" in repr(m.leader)
    assert "Link-ext-p_nom-upper" not in result.dual


@pytest.mark.filterwarnings("ignore:The result is verified, but a big-M is assumed")
def test_a_merchant_line_earns_what_pypsa_says_and_no_size_earns_more():
    model = network().optimize.create_model(include_objective_constant=False)
    m = gp.Bilevel.from_linopy(model, leader=["Link-p_nom"], name="market")
    price = m.followers["market"].dual("Bus-nodal_balance")
    size, flow = (
        m.variables[name].sel(name="merchant", drop=True) for name in ("Link-p_nom", "Link-p")
    )
    spread = price.sel(name="c", drop=True) - price.sel(name="a", drop=True)
    m.leader.add_objective((spread * flow).sum() - 70 * size, sense="max")
    result = m.solve()
    assert m.solve("big-m").objective == pytest.approx(result.objective)
    assert m.reformulate("sos1").is_linear

    case = gp.from_pypsa(network())

    def profit(size):
        plan = gp.clear(
            case, built=pd.DataFrame([{"asset": "merchant", "kind": "line", "capacity": size}])
        )
        price = plan.data["price"].squeeze()
        rent = (price.sel(node="c") - price.sel(node="a")) * plan.data["flow"].sel(
            line="merchant"
        ).squeeze()
        return rent.values @ [2, 3, 1] - 70 * size

    # The optimum is at a kink, where the price gap is about to fall.
    n = network(float(result.solution["Link-p_nom"].item()) - 1e-5)
    n.optimize(include_objective_constant=False, output_flag=False)
    gap = n.buses_t.marginal_price["c"] - n.buses_t.marginal_price["a"]
    earned = (gap * n.links_t.p0["merchant"]) @ n.snapshot_weightings[
        "objective"
    ] - 70 * n.links.p_nom.item()
    assert result.objective == pytest.approx(earned, rel=1e-6)
    assert max(profit(size) for size in np.arange(7.0, 300, 21)) < result.objective


def test_a_sparse_model_is_copied_too():
    with linopy.options:
        linopy.options["semantics"] = "v1"
        model = linopy.Model(sparse=True)
        size = model.add_variables(0, 9, name="size")
        y = model.add_variables(0, coords=[pd.RangeIndex(3, name="i")], name="y")
        model.add_constraints(y - size <= 1, name="limit")
        model.add_objective(y.sum() - 2 * size, sense="max")
        assert gp.Bilevel.from_linopy(model, "size").solve().objective == pytest.approx(12)


def test_derived_blocks_have_their_sources_names_and_coordinates():
    m = importing("separate")
    single, scenarios = m.reformulate("big-m"), m.constraints["market limit"].indexes["scenario"]
    for blocks, suffixes in [
        (single.variables, ["limit-dual", "limit-slack", "limit-binding", "flow-lower-dual"]),
        (single.constraints, ["limit-complementarity", "limit-dual-bound", "flow-stationarity"]),
    ]:
        for suffix in suffixes:
            assert blocks[f"market {suffix}"].labels.dims == ("scenario",)
            assert blocks[f"market {suffix}"].indexes["scenario"].equals(scenarios)
    printed = repr(single.constraints["market flow-stationarity"])
    assert "-1 market balance-dual[gale]" in printed.replace("- 1", "-1")
    assert "market limit-complementarity" in repr(m.reformulate("sos1"))


def examples():
    yield design_example(), 102, FORMS
    yield importing("separate", integer=True), 375.12, FORMS
    yield model_of(TEXTBOOK[10]), 0, FORMS[:2]
    yield *switching(0), FORMS
    yield bilinear(), 196, FORMS[:2]
    yield ball(integer=True), -0.6, FORMS[2:]
    m, earned, size = merchant(quadratic=True)
    m.leader.add_objective(earned - 6 * size + 12, sense="max")
    yield m, 600, FORMS[:2]


def test_the_single_level_model_and_its_lp_file_have_the_optimum(tmp_path):
    for m, best, methods in examples():
        for names, method in zip([True, False, True], methods, strict=False):
            single, scip = m.reformulate(method), pyscipopt.Model()
            assert isinstance(single, linopy.Model)
            scip.hideOutput()
            scip.readProblem(
                str(single.to_file(tmp_path / "m.lp", explicit_coordinate_names=names))
            )
            scip.setParam("nlp/disable", True)
            scip.optimize()
            assert scip.getObjVal() == pytest.approx(best, rel=1e-3, abs=5e-3), method
            assert single.solve() == ("ok", "optimal")
            assert single.objective.value == pytest.approx(best, rel=1e-3, abs=5e-3), method


def test_highs_reads_the_big_m_file(tmp_path):
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.readModel(str(design_example().reformulate("big-m").to_file(tmp_path / "m.lp")))
    highs.run()
    assert highs.getObjectiveValue() == pytest.approx(102)


def test_gurobi_reads_the_files(gurobi, tmp_path):
    for m, best, methods in examples():
        path = m.reformulate(methods[-1]).to_file(tmp_path / "m.lp")
        model = gurobi.read(str(path), gurobi.Env(params={"OutputFlag": 0}))
        model.optimize()
        assert model.ObjVal == pytest.approx(best, rel=1e-3, abs=5e-3)


@pytest.mark.parametrize("method", FORMS)
def test_the_single_level_model_can_be_extended_without_changing_its_source(method):
    m = design_example()
    single = m.reformulate(method)
    single.add_constraints(single["y"] <= 40)
    single.solve()
    assert (single.objective.value, single["limit-dual"].solution) == pytest.approx((41.4, -100))
    assert m.solve().objective == pytest.approx(102)


def test_the_relaxation_as_a_model():
    m = model_of(TEXTBOOK[5])
    relaxed = m.reformulate("high-point")
    relaxed.solve(output_flag=False)
    assert relaxed.objective.value == pytest.approx(-63) == m.solve_relaxation().bound


@pytest.mark.parametrize("method", FORMS)
def test_an_impossible_empty_row_survives(method):
    m = design_example()
    m.followers["market"].add_constraints(0 * m.variables["y"] == 1, name="impossible")
    assert m.reformulate(method).solve() == ("warning", "infeasible")
    with pytest.raises(gp.InfeasibleError, match="'impossible' is missed by 1"):
        m.solve(method)


def test_products_are_never_dropped_silently(tmp_path):
    single = design_example().reformulate("strong-duality")
    assert "1 sums of products" in repr(single)
    for lossy in (
        single.to_highspy,
        lambda: single.to_netcdf(tmp_path / "m.nc"),
        lambda: single.to_file(tmp_path / "m.mps"),
        lambda: single.solve("highs"),
        lambda: single.solve(threads=2),
    ):
        with pytest.raises(gp.CaseError):
            lossy()


@pytest.mark.parametrize("method", FORMS)
def test_a_copy_is_whole_and_the_sources_variables_are_refused(method):
    m = design_example()
    single, y = m.reformulate(method), m.variables["y"]
    for slip in (y <= 40, single["x"] + y <= 40):
        with pytest.raises(gp.CaseError, match="variable of another model"):
            single.add_constraints(slip)
    with pytest.raises(gp.CaseError, match="variable of another model"):
        single.add_objective(1 * y, overwrite=True)
    single.solve(solver="scip", gap=1e-7, time_limit=60)
    twin = copy.deepcopy(single)
    twin.add_constraints(twin["y"] <= 40)
    twin.solve()
    assert (single.objective.value, twin.objective.value) == pytest.approx((102, 41.4))
    assert twin.big_m.keys() == single.big_m.keys()


@pytest.mark.filterwarnings("error::FutureWarning:gridplan")
def test_a_model_with_investment_periods():
    n = pypsa.Network(snapshots=range(2))
    n.investment_periods = [2030, 2040]
    n.add("Bus", "a")
    n.add(
        "Generator",
        ["new", "old"],
        bus="a",
        p_nom=[0, 99],
        marginal_cost=[1, 9],
        p_nom_extendable=[True, False],
        capital_cost=[3, 0],
    )
    n.add("Load", "city", bus="a", p_set=50)
    model = n.optimize.create_model(multi_investment_periods=True, include_objective_constant=False)
    m = gp.Bilevel.from_linopy(model, model["Generator-p_nom"], separate="snapshot")
    assert m.followers["follower"].dual("Bus-nodal_balance").size == 4
    single = m.reformulate("sos1")
    single.solve()
    assert (m.solve().objective, single.objective.value) == pytest.approx((500, 500))


@pytest.mark.parametrize("dimension", ["pair", "part", "value", "proven"])
def test_names_that_the_derived_blocks_would_take(dimension):
    m = gp.Bilevel()
    x = m.leader.add_variables(0, 2, [pd.RangeIndex(2, name=dimension)], name="limit-dual")
    follower = m.add_follower()
    y = follower.add_variables(0, 9, x.coords, name="y")
    follower.add_constraints(y >= x, name="limit")
    follower.add_objective(y.sum())
    m.leader.add_objective((y + follower.dual("limit")).sum(), sense="max")
    single = m.reformulate("sos1")
    single.solve()
    assert (m.solve("big-m").objective, single.objective.value) == pytest.approx((6, 6))


def test_one_long_row_does_not_pad_all_the_others():
    m, items = gp.Bilevel(), pd.RangeIndex(1500, name="item")
    x = m.leader.add_variables(0, 1, name="x")
    follower = m.add_follower("follower")
    y = follower.add_variables(coords=[items], name="y")
    hub = y.isel(item=0, drop=True)
    follower.add_constraints(y + hub - x == xr.DataArray(np.arange(1500.0), [items]), name="tie")
    follower.add_objective(y.sum())
    m.leader.add_objective(x + follower.dual("tie").sel(item=0, drop=True), sense="max")
    single = m.reformulate("big-m")
    assert isinstance(single.constraints["y-stationarity"], linopy.constraints.CSRConstraint)
    single.solve(output_flag=False)
    assert single.objective.value == pytest.approx(1 + (1 - 1499) / 2)
