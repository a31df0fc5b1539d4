"""Ranges of renewable output, against closed forms and brute force over corners and angles."""

import itertools
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pypsa
import pytest
import xarray as xr
from conftest import further
from scipy.optimize import linprog, minimize_scalar
from small_cases import line, offer, unit, values

import gridplan as gp
from gridplan.planners.accommodation import _inquiry

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def farm(capacity=130, deviation=10, **changes):
    """200 MW that are expected to give 100, behind one line."""
    tables = {
        "nodes": {"hill": {}, "town": {"load": 300}},
        "lines": {"tie": line("hill", "town", capacity)},
        "units": {"wind": unit("hill", 200, 0, availability=0.5), "gas": unit("town", 400, 50)},
    }
    errors = pd.DataFrame({"wind": [-deviation, deviation]})
    return gp.add_forecast_errors(gp.build_case(**tables | changes), errors)


def guarantee(radius, deviation=10):
    return 1 - 4 * deviation**2 / (9 * radius**2)


def steps(case, **columns):
    sizes = {"line": "tie", "kind": "reconductor", "capacity": 80, "step": 10, "cost_per_mw": 1}
    return offer(case, sizes | columns)


@pytest.mark.parametrize("method", ["auto", "conic"])
@pytest.mark.parametrize(("capacity", "radius"), [(115, 15), (130, 30), (500, 100), (np.inf, 100)])
def test_one_farm_behind_one_line(method, capacity, radius):
    plan = gp.plan_accommodation(farm(capacity), weight=10, method=method)
    assert plan.status == "optimal"
    assert values(plan, "utilisation_probability") == pytest.approx(guarantee(radius), abs=1e-9)
    assert plan.objective == pytest.approx(10 * guarantee(radius))
    # The lower end adds no probability, but is widened to the true limit.
    assert values(plan, "range_lower") == pytest.approx([0, np.nan], nan_ok=True)
    assert values(plan, "range_upper")[0] == pytest.approx(100 + radius)
    assert values(plan, "policy_dispatch") == pytest.approx([100, 200])
    assert values(plan, "policy_dispatch_response") == pytest.approx([1, -1])
    assert values(plan, "policy_flow_response") == pytest.approx(1)
    assert values(plan, "dispatch") == pytest.approx([100, 200])


@pytest.mark.parametrize("weight", [0, 100, 3000, 1e5, 1e9])
def test_the_weight_buys_capacity_while_it_pays(weight):
    best = max(range(10, 81, 10), key=lambda mw: weight * guarantee(5 + mw) - mw)
    plan = gp.plan_accommodation(steps(farm(105)), weight)
    assert (plan.status, plan.built["capacity"].item()) == ("optimal", best)
    assert plan.objective == pytest.approx(weight * guarantee(5 + best) - best)


@pytest.mark.parametrize("price", [1, 0.137])
@pytest.mark.parametrize("most", [110, 200])
def test_a_wide_gap_still_buys_no_capacity_that_adds_nothing(most, price):
    plan = gp.plan_accommodation(steps(farm(105), capacity=most, cost_per_mw=price), 1e7, gap=1e-3)
    assert (plan.status, plan.built["capacity"].item()) == ("optimal", 100)


def test_the_cheapest_plan_for_a_probability():
    case = steps(farm(105))
    for probability, capacity in ((0.9, 20), (guarantee(25), 20), (guarantee(25) + 1e-6, 30)):
        plan = gp.plan_accommodation(case, probability=probability)
        assert (plan.status, plan.built["capacity"].item()) == ("optimal", capacity)
    free = gp.plan_accommodation(steps(farm(105), cost=7, cost_per_mw=0))
    assert free.built["capacity"].item() == 80


def test_the_moments_come_from_the_samples_or_are_given():
    biased = gp.add_forecast_errors(farm(), pd.DataFrame({"wind": [-4, 12]}))
    plan = gp.plan_accommodation(biased)
    assert values(plan, "utilisation_probability") == pytest.approx(guarantee(26, 8))
    for case in (biased, farm().drop_dims("sample")):
        plan = gp.plan_accommodation(case, deviation={"wind": 5})
        assert values(plan, "utilisation_probability") == pytest.approx(guarantee(30, 5))


def test_farms_on_one_line_share_it_by_their_deviations():
    """The shares are least with radii in proportion to the deviations to the power of 2/3."""
    deviation = np.linspace(0.3, 1.4, 12)
    units = {f"w{k}": unit("hill", 40, 0, availability=0.5) for k in range(12)}
    tables = {
        "nodes": {"hill": {}, "town": {"load": 500}},
        "lines": {"tie": line("hill", "town", 340)},
    }
    case = gp.build_case(units=units | {"gas": unit("town", 500, 50)}, **tables)
    plan = gp.plan_accommodation(case, deviation=dict(zip(units, deviation, strict=True)))
    radius = 100 * deviation ** (2 / 3) / (deviation ** (2 / 3)).sum()
    assert values(plan, "utilisation_probability") == pytest.approx(
        1 - (1 - guarantee(radius, deviation)).sum(), abs=1e-8
    )
    assert values(plan, "range_upper")[:12] == pytest.approx(20 + radius, abs=0.02)


def test_night_and_a_certain_unit_are_ordinary():
    sun = pd.DataFrame({"wind": [0, 0.5]}, [1, 2])
    case = gp.add_units(
        farm(periods=[1, 2], availability=sun), {"tide": unit("town", 50, 0, availability=0.4)}
    )
    plan = gp.plan_accommodation(gp.add_forecast_errors(case, pd.DataFrame({"tide": [0, 0]})))
    assert values(plan, "period_probability") == pytest.approx([1, guarantee(30)])
    assert plan.data["range_upper"].sel(unit="tide").values.ravel() == pytest.approx([50, 50])
    tested = pd.DataFrame({"wind": [-20, 10, 35, 29], "tide": 0})
    assert plan.reliability(tested).values.ravel() == pytest.approx([1, 0.75])


def test_lines_are_built_when_they_are_needed():
    growing = xr.DataArray([[0.4], [0.6]], {"year": [1, 2], "unit": ["wind"]})
    case = steps(farm(120, years=[1, 2], availability=growing, discount_rate=0.25))
    plan = gp.plan_accommodation(case, probability=0.95)
    assert plan.built[["year", "capacity", "cost"]].values.tolist() == [[2, 30, 24]]
    assert values(plan, "period_probability") == pytest.approx([guarantee(40), guarantee(30)])


def test_the_box_pays_for_width():
    case = steps(farm(105))
    for weight, capacity in ((150, 0), (250, 80)):
        plan = gp.plan_accommodation(case, weight=weight, ambiguity="box")
        assert plan.built["capacity"].sum() == capacity
        assert plan.objective == pytest.approx(weight * (105 + capacity) / 200 - capacity)
    assert values(plan, "utilisation_probability") == pytest.approx(guarantee(85))


def test_the_box_does_not_build_for_the_night():
    case = steps(
        farm(
            105,
            periods=[1, 2],
            availability=pd.DataFrame({"wind": [0, 0.5]}, [1, 2]),
            node_load=pd.DataFrame({"town": [100, 300]}, [1, 2]),
        )
    )
    assert gp.plan_accommodation(case, weight=250, ambiguity="box").built["capacity"].item() == 80


def test_new_samples_replace_a_given_deviation():
    case = gp.plan_accommodation(farm(), deviation={"wind": 2}).case
    plan = gp.plan_accommodation(gp.add_forecast_errors(case, pd.DataFrame({"wind": [-15, 15]})))
    assert values(plan, "utilisation_probability") == pytest.approx(guarantee(30, 15))


class Ring:
    """Four nodes on a path, with two farms, two hours, and four corridors to build on."""

    ENDS = ((0, 1), (1, 2), (2, 3), (0, 3))

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.reactance, self.capacity = rng.uniform(0.1, 0.3, 4), rng.uniform(50, 80, 4)
        self.cost, self.load = (
            rng.uniform(10, 40, 4).round(),
            rng.uniform(60, 90, (2, 4)) * [0, 1, 1, 0.5],
        )
        self.mean, self.deviation = rng.uniform(40, 55, (2, 2)), rng.uniform(3, 7, (2, 2))

    def case(self):
        lines = pd.DataFrame(
            [
                line(*e, c, x)
                for e, c, x in zip(self.ENDS, self.capacity, self.reactance, strict=True)
            ]
        )
        lines["line"] = list("abcd")
        farms = {"w0": unit(0, 100, 0), "w1": unit(3, 100, 0)}
        case = gp.build_case(
            nodes=range(4),
            lines=lines[:3],
            units=farms | {"g1": unit(1, 60, 10), "g2": unit(2, 140, 20, min_output=0.05)},
            periods=[0, 1],
            load=pd.DataFrame(self.load),
            availability=pd.DataFrame(self.mean / 100, columns=list(farms)),
            forecast_deviation=pd.DataFrame(self.deviation, columns=list(farms)),
        )
        return gp.add_upgrades(case, lines.assign(kind="circuit", cost=self.cost))

    def risk(self, added, hour):
        """A dispatch for each corner, such that the four form a parallelogram."""
        count, incidence = (
            np.add([1, 1, 1, 0], added),
            np.array([np.eye(4)[a] - np.eye(4)[b] for a, b in self.ENDS]),
        )
        flows = np.c_[np.zeros((4, 2)), (count / self.reactance)[:, None] * incidence]
        balance = np.c_[np.eye(4)[:, 1:3], np.zeros((4, 4))] - incidence.T @ flows
        wind, signs, mean = (
            np.eye(4)[:, [0, 3]],
            np.array(list(itertools.product((-1, 1), repeat=2))),
            self.mean[hour],
        )
        limits = np.kron(np.eye(4), np.r_[flows, -flows])

        def at(angle):
            direction = np.array([np.cos(angle), np.sin(angle)])
            equal = np.c_[np.kron(np.eye(4), balance), ((signs * direction) @ wind.T).ravel()]
            found = linprog(
                np.r_[np.zeros(24), -1],
                np.c_[limits, np.zeros(32)],
                np.tile(count * self.capacity, 8),
                np.r_[equal, np.c_[np.kron([[1, -1, -1, 1]], np.eye(6)[:2]), np.zeros(2)]],
                np.r_[np.tile(self.load[hour] - wind @ mean, 4), 0, 0],
                [(0, 60), (7, 140), *[(None, None)] * 4] * 4
                + [(0, (np.minimum(mean, 100 - mean) / direction).min())],
            )
            return (
                np.inf
                if found.x is None
                else (1 - guarantee(-found.fun * direction, self.deviation[hour])).sum()
            )

        if at(0.8) == np.inf:
            return np.inf
        return minimize_scalar(at, bounds=(0.05, 1.5), options={"xatol": 1e-7}).fun


@cache
def ring(seed):
    system = Ring(seed)
    points = [
        (system.cost @ added, 1 - max(system.risk(added, hour) for hour in (0, 1)))
        for added in itertools.product((0, 1), repeat=4)
    ]
    return system.case(), [point for point in points if point[1] >= 2 / 3]


@pytest.mark.parametrize("seed", [12, *further(2)])
def test_cuts_cones_and_the_frontier_agree_with_brute_force(seed):
    case, points = ring(seed)
    for weight, method in itertools.product((30, 500, 1e4), ("auto", "conic")):
        plan = gp.plan_accommodation(case, weight=weight, method=method)
        assert plan.status == "optimal"
        assert plan.objective == pytest.approx(
            max(weight * u - cost for cost, u in points), abs=1e-6 * weight
        )
    table = gp.accommodation_frontier(case, step=1e-5).table
    unbeaten = [
        p
        for p in sorted(points)
        if not any(c <= p[0] and u > p[1] - 1e-6 * (c < p[0]) for c, u in points)
    ]
    assert len(unbeaten) > 2
    assert np.allclose(table[["cost", "utilisation_probability"]], unbeaten, rtol=0, atol=1e-6)
    for row in table.dropna().itertuples():
        for weight in (1.001 * row.weight_from, min(0.999 * row.weight_to, 1e7)):
            assert max(points, key=lambda p: (weight * p[1] - p[0], p[1]))[0] == row.cost


def test_a_coarse_frontier_still_has_every_plan_that_a_weight_picks():
    frontier = gp.accommodation_frontier(steps(farm(105)), step=0.5)
    radii = 5.0 + np.arange(10, 81, 10)
    assert frontier.status == "optimal"
    assert frontier.table["cost"].tolist() == list(radii - 5)
    assert frontier.table["weight_to"][:-1].tolist() == pytest.approx(
        10 / np.diff(guarantee(radii))
    )
    assert all(plan.certificate.passed for plan in frontier.plans)
    assert "tie reconductor 80 MW" in str(frontier)


@cache
def garver(weight):
    return gp.plan_accommodation(gp.cases.accommodation("garver"), weight=weight)


def test_cost_and_probability_never_fall_as_the_weight_rises():
    points = [
        (plan.investment_cost, values(plan, "utilisation_probability"))
        for plan in map(garver, (1e2, 1e4, 1e5, 1e6))
    ]
    assert (np.diff(points, axis=0) > 0).all()
    assert (garver(1e12).status, garver(1e12).investment_cost) == ("optimal", points[-1][0])


@pytest.mark.parametrize("distribution", ["normal", "uniform", "laplace"])
def test_the_guarantee_holds_out_of_sample(distribution):
    plan = garver(1e4)
    shares = plan.reliability(
        gp.cases.accommodation_errors("garver", 4000, distribution=distribution)
    )
    assert (shares >= plan.data["period_probability"]).all()
    assert (shares.min() < 1) == (distribution != "uniform")


def test_no_end_of_a_range_can_be_moved():
    """One more MW at an end that is not the farm's own leaves some corner without a dispatch."""
    plan, case = garver(1e4), gp.cases.accommodation("garver").drop_dims("sample").sel(period=[3])
    own = plan.data.sel(period=3, year=1, unit=plan.data["renewable"])
    ends = np.array([own["range_lower"], own["range_upper"]])

    def clears(corner):
        share = xr.DataArray(
            np.divide(corner, 300), {"unit": own["renewable"].values}
        ).reindex_like(case["unit"])
        try:
            gp.clear(
                case.assign(
                    {name: share.fillna(case[name]) for name in ("min_output", "availability")}
                ),
                built=plan.built,
            )
        except gp.InfeasibleError:
            return False
        return True

    assert all(map(clears, itertools.product(*ends.T)))
    inner = np.argwhere((ends > 1) & (ends < 299))
    assert len(inner)
    for side, k in inner:
        wider = ends.copy()
        wider[side, k] += 2 * side - 1
        assert not all(map(clears, itertools.product(*wider.T)))


def test_table_ii_has_its_costs():
    case = gp.cases.accommodation("garver")
    for counts, cost in (((3, 4, 3, 3), 6600), ((4, 5, 3, 3), 7600), ((5, 6, 3, 3), 8600)):
        names = [f"{name} circuit" for name in ("2-3", "2-6", "3-5", "4-6")]
        assert (
            gp.clear(case, built=pd.DataFrame({"upgrade": names, "count": counts})).investment_cost
            == cost
        )
    large = gp.cases.accommodation("ieee118")
    assert (large.sizes["upgrade"], large.sizes["period"]) == (30, 24)
    assert large["upgrade_cost"].sel(upgrade="68-116 circuit") == 20


@pytest.mark.parametrize(
    ("spoil", "residual"),
    [
        (lambda r: replace(r, upper=r.upper + 1), "corner_overload"),
        (lambda r: replace(r, lower=r.lower - 1), "corner_unit_limits"),
        (
            lambda r: replace(r, policy=r.policy | {"unit": r.policy["unit"] * [1, 0.9]}),
            "corner_shedding",
        ),
        (
            lambda r: replace(r, policy=r.policy | {"unit": r.policy["unit"] - [1, -1]}),
            "corner_curtailment",
        ),
    ],
)
def test_the_certificate_catches_ranges_that_do_not_hold(monkeypatch, spoil, residual):
    honest = _inquiry.Inquiry._ranges
    monkeypatch.setattr(_inquiry.Inquiry, "_ranges", lambda *given: spoil(honest(*given)))
    with pytest.raises(gp.SolverError, match=rf"{residual} [1-9].\de-0[1-3]"):
        gp.plan_accommodation(farm())


def test_an_imported_network_with_a_link_and_a_phase_shifter(tmp_path):
    n = pypsa.Network()
    n.add("Bus", ["hill", "vale", "town"])
    n.add("Link", "dc", bus0="hill", bus1="vale", p_nom=150, efficiency=0.9)
    n.add("Line", "ac", bus0="vale", bus1="town", x=0.001, s_nom=60)
    n.add(
        "Transformer",
        "pst",
        bus0="vale",
        bus1="town",
        x=0.1,
        s_nom=100,
        phase_shift=np.degrees(0.012),
    )
    n.add("Generator", "wind", bus="hill", p_nom=200, p_max_pu=0.5)
    n.add("Generator", "sun", bus="town", p_nom=100, p_max_pu=0.2)
    n.add("Generator", "gas", bus="town", p_nom=400, marginal_cost=50)
    n.add("Load", "town", bus="town", p_set=300)
    plan = gp.plan_accommodation(gp.from_pypsa(n), deviation={"wind": 5})
    # The line carries 12 MW more than the transformer, so both carry 108 when it is full.
    assert values(plan, "range_upper") == pytest.approx([120, np.nan, np.nan], nan_ok=True)
    assert values(plan, "dispatch")[1] == pytest.approx(20)
    plan.save(tmp_path / "plan.nc")
    again, errors = gp.load(tmp_path / "plan.nc"), pd.DataFrame({"wind": [19, 21]})
    assert again.data.equals(plan.data)
    assert again.reliability(errors).item() == 0.5


def test_a_corridor_beside_lines_without_limits():
    lines = {"tie": line("hill", "town", np.inf), "spur": line("coast", "hill", 120)}
    units = {"wind": unit("coast", 200, 0, availability=0.5), "gas": unit("town", 400, 50)}
    case = farm(nodes={"coast": {}, "hill": {}, "town": {"load": 300}}, lines=lines, units=units)
    case = offer(
        case, {"line": "new", "kind": "circuit", "cost": 1} | line("coast", "town", 90, 0.2)
    )
    plan = gp.plan_accommodation(case, weight=100)
    assert values(plan, "utilisation_probability") == pytest.approx(guarantee(80))


def test_a_time_limit_gives_a_verified_plan():
    plan = gp.plan_accommodation(steps(farm(105)), weight=100, time_limit=0)
    assert (plan.status, plan.certificate.passed) == ("feasible", True)
    assert gp.accommodation_frontier(steps(farm(105)), time_limit=0).status == "feasible"


@pytest.mark.parametrize(
    ("case", "options", "message"),
    [
        (farm().drop_dims("sample").drop_vars("availability"), {}, "no renewable unit"),
        (farm().drop_dims("sample"), {}, "No unit has forecast errors.*'wind'"),
        (farm().isel(sample=[0]), {}, "One sample"),
        (
            farm(availability={"wind": 1.2}),
            {},
            "forecast is outside the unit's limits at unit 'wind'",
        ),
        (
            gp.add_forecast_errors(farm(), pd.DataFrame({"wind": [150, 160]})),
            {},
            "mean error is outside",
        ),
        (farm(storage={"b": {"node": "town", "capacity": 1}}), {}, "'b' is storage, which couples"),
        (farm(ramp_up={"gas": 0.5}), {}, "'gas' has a ramp limit, which couples"),
        (farm(emission_cap=5), {}, "emission_cap"),
        (farm(line_extendable=True), {}, "line_extendable does not apply"),
        (farm(), {"market": gp.Market(carbon_price=5)}, "no rule of a market"),
        (farm(), {"deviation": 5}, "needs the units"),
        (farm(), {"weight": -1}, "weight must be"),
        (farm(), {"probability": 0.5}, "from 2/3 to 1"),
        (farm(), {"probability": 0.9, "ambiguity": "box"}, "knows no probability"),
        (farm(), {"ambiguity": "unimodel"}, "Did you mean 'unimodal'"),
        (farm(), {"method": "conic", "solver": "highs"}, "cannot take"),
    ],
)
def test_bad_input_is_refused_with_the_cause(case, options, message):
    with pytest.raises(gp.CaseError, match=message):
        gp.plan_accommodation(case, **options)


@pytest.mark.parametrize(
    ("forecast", "capacity", "message"),
    [
        (
            0.05,
            130,
            r"at most 0.577\d+ is guaranteed at unit 'wind', period 2.*own limits leave it 10 MW",
        ),
        (0.95, 115, r"at unit 'wind', period 2.*own limits"),
        (0.9, 105, r"at unit 'wind', period 2.*best lines found.* 5 MW"),
        (0.9, 50, r"50 MW of forced supply cannot be absorbed at node 'hill', period '2'"),
    ],
)
def test_where_no_plan_reaches_two_thirds_the_unit_and_period_are_named(
    forecast, capacity, message
):
    case = steps(
        farm(capacity, periods=[1, 2], availability=pd.DataFrame({"wind": [0.4, forecast]}, [1, 2]))
    )
    for run in (gp.plan_accommodation, gp.accommodation_frontier):
        with pytest.raises(gp.InfeasibleError, match=message):
            run(case)
