"""Samples in and out, the built-in wind study, and what is refused."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from small_cases import offer, two_nodes
from wind_cases import one_farm

import gridplan as gp

SECURE = gp.Market(security=gp.Wasserstein(0.2, 0.5))
STEPS = {"line": "tie", "kind": "reconductor", "capacity": 30, "step": 10, "cost_per_mw": 2}


def farm():
    return one_farm([1.0, -2, 3])


def add(samples, case=None):
    return gp.add_forecast_errors(farm() if case is None else case, samples)


def test_tables_arrays_and_files_give_the_same_case(tmp_path):
    periods = pd.date_range("2030-01-01", periods=2, freq="h")
    case, numbers = two_nodes(periods=periods), np.arange(12.0).reshape(3, 2, 2) + 0.5
    array = xr.DataArray(
        numbers, [("sample", range(3)), ("period", periods), ("unit", ["coal", "gas"])]
    )
    table = array.to_series().unstack("unit")
    table.to_csv(tmp_path / "errors.csv", sep=";", decimal=",")
    turned = array.transpose("unit", "period", "sample")[::-1, ::-1]
    for samples in (array, turned, table, table.reset_index("period"), tmp_path / "errors.csv"):
        errors = gp.add_forecast_errors(case, samples)["forecast_error"]
        assert errors.dims == ("sample", "period", "unit")
        assert (errors.values == numbers).all()
    assert "forecast_error" not in case


def test_dates_are_read_in_the_order_that_fits_the_case():
    table = pd.DataFrame({"period": ["02/01/2030", "01/02/2030"], "coal": [1.0, 2]})
    with pytest.raises(gp.CaseError, match="days or months first"):
        add(table, two_nodes(periods=pd.to_datetime(["2030-01-02", "2030-02-01"])))
    table["period"] = ["03/01/2030", "02/01/2030"]
    for days, errors in (
        (["2030-01-02", "2030-01-03"], [2, 1]),
        (["2030-03-01", "2030-02-01"], [1, 2]),
    ):
        case = add(table, two_nodes(periods=pd.to_datetime(days)))
        assert case["forecast_error"].values[0, :, 0].tolist() == errors


def test_a_second_call_replaces_its_units_and_keeps_the_rest():
    both = add(pd.DataFrame({"gas": [4.0, 5, 6]}))
    assert both["forecast_error"].values.tolist() == [[1, 4], [-2, 5], [3, 6]]
    assert add(pd.DataFrame({"wind": [7.0]}))["forecast_error"].sel(unit="wind").item() == 7
    more = gp.add_units(farm(), {"oil": {"node": "city", "capacity": 5}})
    assert gp.clear(more, SECURE).data["flow"].item() == pytest.approx(100 - 3 - 2.5)


def test_a_second_call_pairs_samples_by_their_labels():
    first = add(pd.DataFrame({"wind": [1.0, 2]}, index=["mon", "tue"]))
    both = add(pd.DataFrame({"gas": [20.0, 10]}, index=["tue", "mon"]), first)
    assert both["forecast_error"].values.tolist() == [[1, 10], [2, 20]]
    with pytest.raises(gp.CaseError, match="cannot be paired"):
        add(pd.DataFrame({"gas": [20.0, 10]}, index=["tue", "wed"]), first)


def test_a_cases_own_errors_and_longer_series_serve_as_test_samples():
    plan = gp.clear(farm(), SECURE)
    assert plan.reliability(plan.case["forecast_error"]).item() == 1
    assert (
        plan.reliability(
            pd.DataFrame({"wind": [0, 9, 9, 9], "year": [1, 1, 2, 3]}).iloc[[0, 2, 3]]
        ).item()
        == 1
    )


def test_a_workbook_with_merged_labels_is_read_and_a_lone_blank_is_not(tmp_path):
    rows = pd.MultiIndex.from_product([["a", "b"], [1, 2]], names=["sample", "period"])
    pd.DataFrame({"coal": [1.0, 2, 3, 4]}, rows).to_excel(tmp_path / "e.xlsx")
    case = add(tmp_path / "e.xlsx", two_nodes(periods=[1, 2]))
    assert case["forecast_error"].values[..., 0].tolist() == [[1, 2], [3, 4]]
    pd.DataFrame({"wind": [1, np.nan, 3]}).to_csv(tmp_path / "e.csv", index=False)
    with pytest.raises(gp.CaseError, match="row 3 is blank"):
        add(tmp_path / "e.csv")


def test_the_sampler_keeps_each_distribution_and_their_dependence():
    rng = np.random.default_rng(0)
    normal = rng.multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], 156)
    history = pd.DataFrame(
        {"skewed": np.exp(normal[:, 0] / 2), "wide": 30 * normal[:, 1], "calm": 0.0}
    )
    drawn = gp.sample_errors(history, 5000, seed=1)
    assert drawn.shape == (5000, 3)
    assert (drawn["calm"] == 0).all()
    for name in ("skewed", "wide"):
        smoothed = stats.gaussian_kde(history[name]).resample(20_000, seed=0)[0]
        assert stats.ks_2samp(drawn[name], smoothed).pvalue > 0.01
    ranks = [frame.corr("spearman").loc["skewed", "wide"] for frame in (drawn, history)]
    assert ranks[0] == pytest.approx(ranks[1], abs=0.03)
    assert drawn.equals(gp.sample_errors(history, 5000, seed=1))
    assert not drawn.equals(gp.sample_errors(history, 5000))


def test_the_sampler_keeps_correlation_in_time_with_more_hours_than_samples():
    walks = np.random.default_rng(0).normal(size=(30, 48, 1)).cumsum(axis=1)
    history = xr.DataArray(walks, {"unit": ["wind"]}, ["sample", "period", "unit"])
    drawn = gp.sample_errors(history, 2000)
    assert drawn.sizes == {"sample": 2000, "period": 48, "unit": 1}
    old, new = (np.corrcoef(array.values[..., 0].T) for array in (history, drawn))
    assert np.abs(old - new).mean() < 0.05


def test_the_wind_study_has_the_papers_data():
    case = gp.cases.garver_wind()
    assert (case.sizes["year"], case.sizes["sample"], case.sizes["unit"]) == (4, 50, 42)
    demand = case.unit_capacity.where(case.bid.notnull()).sum("unit")
    assert (demand / demand[0]).values == pytest.approx(1.05 ** np.arange(4))
    for sizes, circuits, cost in (({"3-5": 65}, 1, 127.5e6), ({"2-3": 80, "3-5": 130}, 2, 173e6)):
        counts = {f"{name} reconductor {size} MW": 1 for name, size in sizes.items()}
        counts |= {"2-6 circuit": circuits, "4-6 circuit": 3}
        built = pd.DataFrame({"upgrade": list(counts), "count": list(counts.values())})
        assert gp.clear(case, built=built).investment_cost == pytest.approx(cost)
    test = gp.cases.garver_wind_errors()
    assert test.std(["sample", "year"]).values == pytest.approx([0.12 * 76, 0.12 * 304], rel=0.02)
    assert test.sizes["sample"] == 4000
    assert not np.isin(case.forecast_error, test).any()
    assert not case.equals(gp.cases.garver_wind(seed=1))


def test_caution_raises_reliability_and_investment():
    case, test = gp.cases.garver_wind(years=2), gp.cases.garver_wind_errors(years=2)
    rules = [gp.Wasserstein(0.3, 0.1), gp.Wasserstein(0.025, 0.3)]
    bold, wary = (gp.plan_welfare(case, gp.Market(security=rule)) for rule in rules)
    assert 0.7 < bold.reliability(test).min() < 0.975 < wary.reliability(test).min()
    assert bold.welfare > wary.welfare
    assert bold.investment_cost < wary.investment_cost


def test_the_118_buses_cost_what_matpower_finds():
    assert gp.clear(gp.cases.ieee118()).cost == pytest.approx(93_132.68, abs=0.01)


def test_steps_become_options_with_a_fixed_and_a_per_mw_cost():
    case = offer(two_nodes(), STEPS | {"cost": 100})
    assert case.upgrade.values.tolist() == [f"tie reconductor {mw} MW" for mw in (10, 20, 30)]
    assert case.upgrade_cost.values.tolist() == [120, 140, 160]


def test_the_rules_can_be_hashed_and_pickled():
    rule = gp.Wasserstein(0.1, 1, "cvar", slack=[1, "b"], weights=pd.Series({"tie": 2}))
    market = gp.Market(security=rule)
    assert {gp.Tariffs(1, {"a": 1})} == {gp.Tariffs(1.0, pd.Series({"a": 1}))} != {gp.Tariffs(1)}
    assert {market} == {pickle.loads(pickle.dumps(market))}


def secured(case=None, **options):
    rule = gp.Wasserstein(**{"risk": 0.2, "radius": 0.5} | options)
    return gp.clear(farm() if case is None else case, gp.Market(security=rule))


def charged(tariffs, case=None, **options):
    case = offer(two_nodes(), STEPS) if case is None else case
    return gp.plan_welfare(case, tariffs=tariffs, **options)


REFUSED = {
    "risk must be a probability above 0 and below 1, not 0": lambda: secured(risk=0),
    "risk must .* not 1": lambda: secured(risk=1),
    "risk must .* not nan": lambda: secured(risk=np.nan),
    "radius must be a finite number of MW above 0, not 0": lambda: secured(radius=0),
    "radius must .* not '1'": lambda: secured(radius="1"),
    "Did you mean 'cvar'": lambda: secured(scheme="CVaR"),
    "Did you mean 'radius'": lambda: secured(radious=1),
    "unknown node 'citty'": lambda: secured(slack="citty"),
    "are in one island": lambda: secured(slack=["city", "coast"]),
    "kappa must be above 0 and at most 1": lambda: secured(kappa=[1, 2, 1]),
    "kappa has 2 values": lambda: secured(kappa=[1, 1]),
    "has no kappa": lambda: secured(scheme="cvar", kappa=0.5),
    "has no weights": lambda: secured(weights={"tie": 2}),
    "unknown line 'ti'": lambda: secured(scheme="cvar", weights={"ti": 2}),
    "weight of line 'tie'": lambda: secured(scheme="cvar", weights={"tie": 0}),
    "needs forecast errors": lambda: secured(two_nodes()),
    "security must be a gp.Wasserstein": lambda: gp.Market(security=0.05),
    "mixed-integer": lambda: gp.plan_welfare(
        farm(), gp.Market(security=gp.Wasserstein(0.2, 1, "exact"))
    ),
    "no unit 'wnid'. Did you mean 'wind'": lambda: add(pd.DataFrame({"wnid": [1.0]})),
    "sample '1', unit 'wind' is nan": lambda: add(pd.DataFrame({"wind": [1, np.nan]})),
    "is inf": lambda: add(pd.DataFrame({"wind": [np.inf]})),
    "row 0: wind is 'much'": lambda: add(pd.DataFrame({"wind": ["much"]})),
    "there are no numbers": lambda: add(pd.DataFrame({"wind": []})),
    "must be a DataFrame": lambda: add(np.ones((3, 1))),
    "no year '5'": lambda: add(pd.DataFrame({"wind": [1.0], "year": 5})),
    "none for period '2'": lambda: add(
        pd.DataFrame({"gas": [1.0], "period": 1}), two_nodes(periods=[1, 2])
    ),
    "has 3 samples for unit 'wind'": lambda: add(pd.DataFrame({"gas": [1.0]})),
    "does not apply to a consumer": lambda: gp.check(farm().assign(bid=("unit", [9, np.nan]))),
    "forecast_error is NaN at unit 'wind'": lambda: gp.check(
        farm().assign(forecast_error=farm().forecast_error.shift(sample=1))
    ),
    "lack the uncertain unit 'wind'": lambda: secured().reliability(pd.DataFrame({"gas": [1.0]})),
    "single sample": lambda: gp.sample_errors(pd.DataFrame({"wind": [1.0]}), 10),
    "years must be a whole number": lambda: gp.cases.garver_wind(years=0),
    "whole steps": lambda: offer(two_nodes(), STEPS | {"step": 7}),
    "step does not apply to circuits": lambda: offer(two_nodes(), STEPS | {"kind": "circuit"}),
    "need a finite capacity": lambda: offer(two_nodes(), STEPS | {"capacity": None}),
    "capacity_ratio must be": lambda: gp.Tariffs(-1),
    "capacity_ratio is above": lambda: gp.Tariffs(1e9),
    "allocation must be": lambda: gp.Tariffs(allocation="flat"),
    "finite number in every cell": lambda: gp.Tariffs(allocation=pd.Series({"north": np.nan})),
    "no node 'nort'": lambda: charged(gp.Tariffs(allocation={"nort": 1})),
    "must be a gp.Tariffs": lambda: charged({"tie": 1}),
    "tariffs steer the market": lambda: charged(gp.Tariffs(), method="single-level"),
    "continuously extendable": lambda: charged(gp.Tariffs(), two_nodes(line_extendable=True)),
    "Capacity is infinite at unit 'coal'": lambda: charged(
        gp.Tariffs(), offer(two_nodes(unit_capacity=np.inf), STEPS)
    ),
    "give gp.Tariffs to plan_welfare": lambda: gp.clear(two_nodes(), tariffs=gp.Tariffs()),
    "A tariff must be": lambda: gp.clear(two_nodes(), tariffs={"tie": -1}),
    "no line 'ti'": lambda: gp.clear(two_nodes(), tariffs={"ti": 1}),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_input_is_refused_with_its_cause(message):
    with pytest.raises(gp.CaseError, match=message):
        REFUSED[message]()


def test_a_tariff_that_nobody_pays_is_not_ignored_silently():
    with pytest.warns(UserWarning, match="'tie' has a tariff but no upgrade"):
        gp.clear(two_nodes(), tariffs={"tie": 1})
