"""The merchant's plan, against brute force over the paper's equations and closed forms."""

import itertools

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from conftest import further
from small_cases import buyer, line, offer, two_nodes, unit, values
from three_levels import RATE, System

import gridplan as gp

pytestmark = pytest.mark.filterwarnings("ignore:The cone relaxation")


def priced(price):
    return gp.Market(imbalance_price=price)


@pytest.mark.parametrize("seed", [5, 6, *further(7, 11, 12)])
@pytest.mark.parametrize(("price", "fee"), [(25, True), (10, False)])
def test_the_plan_is_the_best_of_all(seed, price, fee):
    system = System.random(seed, years=2 + seed % 2, first_year=1 + seed % 3 // 2)
    plan = gp.plan_merchant(system.case(), priced(price), fee=fee)
    assert plan.status == "optimal"
    assert plan.certificate.passed
    assert plan.objective == pytest.approx(system.best(price, fee), rel=1e-5)
    assert plan.data["transco_profit"].sum() == pytest.approx(plan.objective)


def test_the_fee_from_its_definition_confirms_lemma_2_1():
    system = System.random(5, years=3, first_year=2)
    plan = gp.plan_merchant(system.case(), priced(25))
    data = plan.data * xr.DataArray((1 + RATE) ** np.arange(3), dims="year")
    surplus, imbalance = (
        (data["consumer_surplus"] + data["producer_surplus"]).values,
        data["imbalance_cost"].values,
    )
    second = surplus[1] - surplus[0] - imbalance[1]
    third = second + surplus[2] - surplus[1] - (imbalance[2] - imbalance[1])
    assert data["incentive_fee"].values == pytest.approx([0, second, third], abs=1e-6)
    constant = system.year(0, (0, 0, 0), 25)[0] * sum((1 + RATE) ** -np.arange(3))
    assert plan.objective == pytest.approx(
        plan.welfare - plan.data["imbalance_cost"].sum().item() - constant
    )


def test_only_a_moderate_imbalance_price_moves_the_plan_from_the_central_one():
    case = System.random(7, years=3).case()
    for price, same in ((0, True), (25, False), (500, True)):
        plan, central = gp.plan_merchant(case, priced(price)), gp.plan_central(case, priced(price))
        assert plan.built.equals(central.built) == same
        gain = (plan.data["wholesale_welfare"] - central.data["wholesale_welfare"]).sum()
        assert gain == pytest.approx(0, abs=1e-4) if same else gain > 1
        assert (plan.data["imbalance_cost"].sum() < 1e-4) == same


def test_without_the_fee_a_merchant_builds_too_little():
    """The price gap is 50 less the capacity, and a MW costs 10: welfare wants 40, and rent 20."""
    units = {"coal": unit("north", 200, 10), "town": buyer("south", 60)}
    case = gp.build_case(nodes=["north", "south"], units=units)
    corridor = {"line": "tie", "from_node": "north", "to_node": "south", "kind": "rebuild"}
    case = offer(case, corridor | {"capacity": 60, "step": 5, "cost_per_mw": 10})
    regulated, pure = gp.plan_merchant(case), gp.plan_merchant(case, fee=False)
    assert [plan.built["capacity"].item() for plan in (regulated, pure)] == [40, 20]
    assert (regulated.objective, regulated.welfare) == pytest.approx((800, 800))
    assert (pure.objective, pure.welfare) == pytest.approx((400, 600))
    assert values(pure, "incentive_fee") == 0


def test_without_the_fee_a_merchant_builds_a_harmful_line():
    """A weak line beside a strong one lets only 20 MW through both, which makes a rent."""
    weak = {"line": "weak", "kind": "circuit", "cost": 50} | line("north", "south", 10)
    case = offer(two_nodes(lines={"tie": line("north", "south", 150)}), weak)
    regulated, pure = gp.plan_merchant(case), gp.plan_merchant(case, fee=False)
    assert regulated.built.empty
    assert regulated.objective == pytest.approx(0)
    assert list(pure.built["asset"]) == ["weak"]
    assert pure.objective == pytest.approx(20 * 40 - 50)
    assert pure.welfare == pytest.approx(regulated.welfare - 80 * 40 - 50)


def test_tied_prices_go_to_the_pure_merchant():
    """A line of just the load's size leaves the price anywhere from 10 to 50."""
    case = offer(
        two_nodes(), {"line": "tie", "kind": "reconductor", "capacity": 80, "step": 20, "cost": 1}
    )
    plan = gp.plan_merchant(case, fee=False)
    assert plan.built["capacity"].item() == 60
    assert values(plan, "price") == pytest.approx([10, 50])
    full = two_nodes(lines={"tie": line("north", "south", 100)})
    assert gp.plan_merchant(full).objective == pytest.approx(100 * 40)
    alone = two_nodes(
        lines={"tie": line("north", "south", 100)}, units={"coal": unit("north", 200, 10)}
    )
    with pytest.raises(gp.CaseError, match="rent has no limit"):
        gp.plan_merchant(alone, fee=False)
    assert gp.plan_merchant(alone).status == "optimal"


@pytest.mark.parametrize("fee", [True, False])
def test_the_single_program_approaches_the_exact_answer(fee):
    case, market = System.random(0, years=1, feeders=(2,)).case(), priced(10)
    exact = gp.plan_merchant(case, market, fee=fee)
    plans = [
        gp.plan_merchant(case, market, fee=fee, method="strong-duality", gamma=g)
        for g in (0.5, 0.9, 0.9999)
    ]
    errors = [abs(values(plan, "weighted_objective") / exact.objective - 1) for plan in plans]
    assert errors[0] > errors[1] > 1e-2
    assert errors[2] < 1e-4
    assert plans[-1].built.equals(exact.built)
    assert plans[-1].objective == pytest.approx(exact.objective)
    assert plans[-1].status == "feasible"
    assert plans[-1].bound >= exact.objective
    assert plans[-1].options["method"] == "strong-duality"


@pytest.mark.parametrize("method", ["auto", "search", "strong-duality"])
@pytest.mark.parametrize("fee", [True, False])
def test_without_feeders_every_method_is_exact(method, fee):
    system = System.random(3, feeders=())
    plan = gp.plan_merchant(system.case(), fee=fee, method=method)
    assert plan.status == "optimal"
    assert plan.objective == pytest.approx(system.best(0, fee))


def featured(feature):
    """Two nodes, two years and a feeder, with one more thing."""
    tables = {
        "years": [1, 2],
        "periods": [1, 2],
        "nodes": ["north", "south"],
        "lines": {"tie": line("north", "south", 4)},
        "discount_rate": 0.1,
    }
    units = {
        "coal": unit("north", 30, 11, emission_rate=1.0),
        "gas": unit("south", 30, 47, emission_rate=0.4),
        "wind": unit("north", 6, 0, availability=0.5),
        "mill": buyer("north", 40, 3),
        "town": buyer("south", 70, 3),
    }
    market = {"imbalance_price": 20}
    if feature == "cournot":
        units["coal"]["firm"], units["gas"]["firm"] = "a", "b"
        market |= {"competition": "cournot", "carbon_price": 7}
    elif feature == "storage":
        tables["storage"] = {"s": {"node": "south", "capacity": 2, "cyclic": True}}
        tables["bid"] = pd.DataFrame({"town": [45, 80]}, [1, 2])
    elif feature == "scenarios":
        tables["scenarios"] = {"low": {"probability": 0.3}, "high": {"probability": 0.7}}
        tables["bid"] = xr.DataArray(
            [[50.0], [80.0]], {"scenario": ["low", "high"], "unit": ["town"]}
        )
    elif feature == "plant":
        units["coal"] |= {"extendable": True, "capital_cost": 9}
    elif feature == "cap":
        tables["emission_cap"] = 25
    case = gp.build_case(units=units, **tables)
    if feature == "security":
        case = gp.add_forecast_errors(case, pd.DataFrame({"wind": np.linspace(-2, 2, 10)}))
        market["security"] = gp.Wasserstein(0.2, 0.05, slack="south")
    own = {"pv": unit("e", 2, 23), "heat": {"node": "e", "capacity": 1.5, "bid": 33}}
    lines = {"l": {"from_node": "s", "to_node": "e", "resistance": 2, "reactance": 1}}
    case = gp.add_feeder(
        case, "south", {"lines": lines, "units": own}, voltage=10, load=0.2, import_limit=1.5
    )
    sizes = {"line": "tie", "kind": "reconductor", "capacity": 12, "step": 4, "cost_per_mw": 12}
    return offer(
        case, sizes, {"line": "tie", "kind": "circuit", "count": 2, "cost": 45}
    ), gp.Market(**market)


@pytest.mark.parametrize(
    "feature", ["cournot", "security", *further("storage", "scenarios", "plant", "cap")]
)
def test_every_market_agrees_with_clearing_all_plans(feature):
    case, market = featured(feature)
    rows = [[(name, year)] for name in case["upgrade"].values for year in (1, 2)]
    rows += [
        [("tie circuit", year) for year in years]
        for years in itertools.combinations_with_replacement((1, 2), 2)
    ]
    cleared = [
        gp.clear(case, market, pd.DataFrame(own, columns=["upgrade", "year"])).data.sum()
        for own in ([], *rows)
    ]
    first = gp.clear(case.isel(year=[0]), market).data
    constant = (first["consumer_surplus"] + first["producer_surplus"]).item() * (1 + 1 / 1.1)
    for fee, profits in (
        (True, [data["wholesale_welfare"] - data["tax_revenue"] - constant for data in cleared]),
        (False, [data["merchandising_surplus"] - data["line_cost"] for data in cleared]),
    ):
        plan = gp.plan_merchant(case, market, fee=fee)
        assert plan.status == "optimal"
        assert plan.objective == pytest.approx(max(profits).item(), rel=1e-6)


def test_the_two_node_study_imports_then_stands_alone_then_exports():
    signs = []
    for ratio in (1, 1.5, 2.15):
        plan = gp.plan_merchant(gp.cases.local_markets("T2D33", generation_ratio=ratio), priced(30))
        signs.append(np.unique(np.sign(plan.data["nomination"][1:].round(6))).item())
        assert plan.status == "optimal"
        assert list(plan.built["year"]) == [2] * abs(int(signs[-1]))
        assert plan.data["incentive_fee"][0] == pytest.approx(0, abs=1e-3)
    assert signs == [1, 0, -1]


def test_the_studies_have_the_papers_sizes_and_costs():
    for name, years, feeders, lines in (
        ("T2D33", 10, 1, 1),
        ("T6D33", 5, 6, 8),
        ("T118D33", 4, 15, 17),
    ):
        case = gp.cases.local_markets(name)
        assert (case.sizes["year"], case.sizes["feeder"]) == (years, feeders)
        assert len(set(case["upgrade_line"].values)) == lines
    case = gp.cases.local_markets("T6D33", years=2, generation_ratio=1.5)
    built = pd.DataFrame({"upgrade": ["2-6 rebuild 7 MW", "4-6 rebuild 5 MW"], "year": 2})
    assert gp.clear(case, built=built).investment_cost == pytest.approx(1_968_914, abs=0.5)
    case = gp.cases.local_markets(
        "T2D33", years=2, generation_ratio=[1, 2], flexible_share={2: 0, 1: 1}
    )
    assert case["local_node_load"].sum("local_node").values == pytest.approx(
        [0, 1.5 * 1.01 * 3.715]
    )
    assert case["unit_capacity"].sel(unit="1/generator 2").values == pytest.approx([0.1, 0.202])
    with pytest.raises(gp.CaseError, match="one for each of the years 1 to 10"):
        gp.cases.local_markets("T2D33", flexible_share=[0, 1])


def test_a_time_limit_gives_a_verified_plan():
    plan = gp.plan_merchant(System.random(3, feeders=()).case(), method="search", time_limit=0)
    assert plan.status == "feasible"
    assert plan.certificate.passed
    assert plan.built.empty


def test_bad_options_and_cases_are_refused():
    for case, options, message in (
        (two_nodes(), {"fee": "no"}, "True or False"),
        (two_nodes(), {"gamma": 0.9}, "gamma goes with"),
        (two_nodes(), {"gamma": 1, "method": "strong-duality"}, "below 1"),
        (two_nodes(line_extendable=True), {}, "builds in steps"),
    ):
        with pytest.raises(gp.CaseError, match=message):
            gp.plan_merchant(case, **options)
    with pytest.raises(gp.InfeasibleError, match=r"measured against year 1 .* cannot be served"):
        gp.plan_merchant(gp.cases.garver())
    growing = two_nodes(
        years=[1, 2], node_load=pd.DataFrame({"south": [100, 900]}, pd.Index([1, 2], name="year"))
    )
    for fee in (True, False):
        with pytest.raises(gp.InfeasibleError, match=r"node 'south'.* year '2'"):
            gp.plan_merchant(
                offer(growing, {"line": "tie", "kind": "circuit", "cost": 1}),
                fee=fee,
                method="search",
            )
