"""Pictures show the plan's own numbers, with units and legends, whatever things are called."""

import io
import re
from functools import cache

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from small_cases import line, offer, two_nodes, unit

import gridplan as gp

ODD = r"_$\x$ <b>"


@cache
def plans():
    wind = unit("north", 200, 0, availability=0.25)
    case = two_nodes(
        years=[1, 2], periods=["day", "night"], units={ODD: wind, "gas": unit("south", 200, 50)}
    )
    case = gp.add_forecast_errors(case, pd.DataFrame({ODD: [-5, 5]}))
    case = offer(case, {"upgrade": ODD, "line": "tie", "kind": "circuit", "cost": 100})
    adequacy = gp.cases.random_adequacy(10, 3, 4)
    return {
        "welfare": gp.plan_welfare(case, gp.Market(security=gp.Wasserstein(0.5, 1, slack="south"))),
        "ranges": gp.plan_accommodation(case),
        "merchant": gp.plan_merchant(
            gp.add_feeder(case, "south", gp.cases.ieee33_feeder(), name=ODD)
        ),
        "adequacy": gp.plan_adequacy(adequacy, lole=pd.Series({"n1": 1.0}), method="planning-voll"),
        "large": gp.clear(gp.cases.ieee118()),
        "alone": gp.clear(gp.build_case(nodes=[ODD])),
    }


def drawn(draw, **options):
    figure = Figure(layout="constrained")
    ax = figure.subplots()
    assert draw(ax=ax, **options) is ax
    figure.savefig(io.BytesIO(), format="raw", dpi=20)
    return ax


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("name", "picture"),
    [
        *(
            (name, picture)
            for name in ("welfare", "adequacy", "large")
            for picture in ("network", "prices", "dispatch")
        ),
        *(
            ("welfare", picture)
            for picture in ("gains", "investment", "reliability", "convergence")
        ),
        ("adequacy", "reliability"),
        ("ranges", "ranges"),
        ("ranges", "reliability"),
        ("merchant", "voltages"),
    ],
)
def test_each_picture_has_a_title_units_and_a_legend(name, picture):
    ax = drawn(getattr(plans()[name].plot, picture))
    assert ax.get_title("left")
    assert ax.get_legend().get_texts()
    assert any(re.search(r"\(.+\)", own.get_xlabel() + own.get_ylabel()) for own in ax.figure.axes)


def test_gains_are_the_change_against_building_nothing():
    """80 MW of the line's rent of 40 replace 40 MW, at a cost of 100."""
    plan = gp.plan_central(
        offer(two_nodes(), {"line": "tie", "kind": "circuit", "cost": 100}), damage_cost=10
    )
    ax = drawn(plan.plot.gains)
    labels = [label.get_text() for label in ax.get_yticklabels()]
    bars = {labels[round(bar.get_center()[1])]: bar.get_width() for bar in ax.patches}
    expected = {
        "consumers": 0,
        "producers": 240,
        "congestion rent": 40 * 34,
        "climate damage": -240,
    }
    assert bars == pytest.approx(expected | {"cost of lines": -100, "welfare": 40 * 34 - 100})


def test_loading_is_a_share_of_the_limit_that_holds():
    backwards = {"lines": {"tie": line("south", "north", 40, None)}, "line_min_flow": -0.25}
    for shares in ({"line_availability": 0.5}, backwards):
        ax = drawn(gp.clear(two_nodes(**shares)).plot.network)
        assert ax.collections[-2].get_array().item() == pytest.approx(100)


def test_the_pictures_hold_the_plans_numbers():
    plan = plans()["welfare"]
    ax = drawn(plan.plot.dispatch)
    assert ax.patches[-1].get_data().values == pytest.approx([100, 100])
    assert any("<b>" in text.get_text() for text in ax.get_legend().get_texts())
    loading, price = (own.get_array() for own in drawn(plan.plot.network, year=1).collections[-2:])
    assert (loading.item(), *price) == pytest.approx((100 * 50 / 80, 50, 50))
    assert sum(bar.get_height() for bar in drawn(plan.plot.investment).patches) == 100
    lowest = drawn(plans()["merchant"].plot.voltages).lines[0].get_xydata()
    assert lowest[lowest[:, 1].argmin()] == pytest.approx([17, 0.9131], abs=1e-4)
    assert drawn(plans()["ranges"].plot.ranges, unit=ODD).patches[
        0
    ].get_data().values == pytest.approx([80, 80])
    for own in (plans()[name] for name in ("adequacy", "merchant", "welfare")):
        best = own.history["objective"].dropna()
        assert (np.diff(best) >= -1e-6 * abs(own.objective)).all()
        assert best.iloc[-1] == own.objective


def test_coordinates_are_used():
    lines = {name: line("north", "south", 20) for name in "ab"}
    plan = gp.clear(
        two_nodes(lines=lines, node_x={"north": 9, "south": 11}, node_y={"north": 54, "south": 48})
    )
    assert drawn(plan.plot).collections[-1].get_offsets().tolist() == [[9, 54], [11, 48]]


def test_the_frontier_marks_the_plan():
    plan = plans()["ranges"]
    frontier = gp.accommodation_frontier(plan.case)
    assert drawn(frontier.plot).lines[0].get_xydata()[0, 0] == 100
    assert drawn(plan.plot.frontier, frontier=frontier).lines[-1].get_label() == "this plan"


def test_what_a_plan_cannot_show_is_refused():
    plot = plans()["large"].plot
    for draw, message in (
        (plot.ranges, "no ranges"),
        (plot.voltages, "no feeders"),
        (plot.reliability, "Give samples"),
        (lambda: plot.prices(node="0"), "no node '0'"),
        (lambda: plot.network(scenario="a"), "no scenarios"),
        (lambda: plot.network(yaer=1), "Did you mean 'year'"),
    ):
        with pytest.raises(gp.CaseError, match=message):
            draw()


@pytest.mark.parametrize(
    ("name", "picture"), [("merchant", "Feeder voltages"), ("alone", "Prices")]
)
def test_a_report_needs_no_other_file(name, picture, tmp_path):
    plans()[name].report(tmp_path / "plan.html")
    page = (tmp_path / "plan.html").read_text("utf-8")
    assert f'alt="{picture}"' in page
    assert set(re.findall(r'(?:src|href)="(\w+)', page)) == {"data"}
    assert "<b>" not in page
