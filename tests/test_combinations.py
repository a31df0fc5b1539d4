"""Every planner with every market feature, as the table in docs/planning.md says.

A cell that says "yes" must agree with brute force over a market that is written out by hand. Any
other cell must be the reason with which the pair is refused.
"""

import itertools
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pypsa
import pytest
from two_node_market import TIE, System

import gridplan as gp

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
DAMAGE, WEIGHT, TARIFF = 29.0, 2e5, 2.5
TEXT = (Path(__file__).parents[1] / "docs" / "planning.md").read_text("utf-8")
HEAD, _, *ROWS = (
    [cell.strip(" `") for cell in row.split("|")[1:-1]]
    for row in re.search(r"## Combinations.*?(\|.*?)\n\n", TEXT, re.DOTALL)[1].split("\n")
)
CELLS = [
    (planner, row[0], cell) for row in ROWS for planner, cell in zip(HEAD[1:], row[1:], strict=True)
]


def run(planner, system):
    options = {
        "plan_adequacy": {"lole": 0},
        "plan_accommodation": {"weight": WEIGHT},
        "plan_merchant": {},
    }.get(planner, {"damage_cost": DAMAGE})
    if planner == "clear" and "extendable lines" in system:
        options["built"] = pd.DataFrame([{"asset": "tie", "kind": "line", "capacity": 70}])
    elif planner == "clear":
        options["built"] = pd.DataFrame({"upgrade": ["tie reconductor 2"]})
    if "tariffs" in system:
        options["tariffs"] = {"tie": TARIFF} if planner == "clear" else gp.Tariffs(capacity_ratio=0)
    return getattr(gp, planner)(system.case(), system.market(), **options)


def worth(planner, system, capacity, cost, tariff=0.0, plant=None):
    """The planner's objective under a decision, or minus infinity if it may not take it."""
    if planner == "plan_accommodation":
        return WEIGHT * u - cost if (u := system.guarantee(capacity)) >= 2 / 3 else -np.inf
    tax = DAMAGE if planner == "plan_central" else system.carbon_price
    found = system.clear(capacity, tax, tariff, plant)
    if planner == "plan_adequacy":
        return found.surplus - cost if found.lole == 0 else -np.inf
    if planner == "plan_merchant":
        first = System(
            system.features - {"several years"}, system.growth[0, 0] / system.growth[0, -1]
        )
        before = first.clear((TIE,), tax).traders * system.discount.sum()
        return found.traders + found.rent.sum() - cost - system.imbalance_cost - before
    if (
        planner == "plan_welfare"
        and "tariffs" in system
        and found.rent.sum() + found.revenue < cost - 1e-3
    ):
        return -np.inf
    return found.surplus - DAMAGE * found.emissions - cost


def assert_best(planner, system):
    plan = run(planner, system)
    assert (plan.status, plan.certificate.passed) == ("optimal", True)
    data, cost = plan.data, plan.data["line_cost"].sum().item()
    tariff = data["volumetric_tariff"].item() if "tariffs" in system else 0.0
    chooses_plant = planner == "plan_adequacy" and "extendable plant" in system
    plant = data["unit_capacity"].sel(unit="gas").max().item() if chooses_plant else None
    # At the planner's tariff somebody may be just indifferent, and ties go to the planner.
    near = [max(0, tariff + step) for step in (-1e-4, 0, 1e-4)] if tariff else [0.0]
    lines = tuple(data["line_capacity"].values[:, 0]), cost
    own = max(worth(planner, system, *lines, rate, plant) for rate in near)
    assert (plan.welfare if planner == "clear" else plan.objective) == pytest.approx(
        own, rel=1e-6, abs=1e-3
    )
    if planner != "clear":
        tariffs = np.linspace(0, 12, 25) if "tariffs" in system else [0.0]
        plants = np.linspace(4, 40, 10) if chooses_plant else [None]
        others = [
            worth(planner, system, *lines, *rest)
            for lines, *rest in itertools.product(system.plans(), tariffs, plants)
        ]
        assert -np.inf < max(others) <= own + 1e-6 * abs(own)
    return plan


@pytest.mark.parametrize(("planner", "feature", "cell"), CELLS)
def test_each_pair_works_or_is_refused(planner, feature, cell):
    system = System(frozenset([feature]))
    if cell != "yes":
        with pytest.raises(gp.CaseError, match=cell):
            run(planner, system)
        return
    plan = assert_best(planner, system)
    # Were the feature ignored, the plan would be worth what it is without it.
    if feature == "tariffs":
        assert plan.data["volumetric_revenue"].sum() > 1
    else:
        assert plan.objective != pytest.approx(
            run(planner, System(frozenset())).objective, rel=1e-5
        )


def test_the_table_has_every_planner():
    assert set(HEAD[1:]) == {"clear", *(name for name in gp.__all__ if name.startswith("plan_"))}


@pytest.mark.parametrize(
    ("planner", "features"),
    [
        ("plan_welfare", ["Cournot", "carbon price", "chance constraint"]),
        ("plan_welfare", ["tariffs", "storage", "carbon price"]),
        ("plan_merchant", ["chance constraint", "feeders", "several years"]),
        (
            "plan_welfare",
            ["Cournot", "chance constraint", "storage", "feeders", "several years", "scenarios"],
        ),
    ],
)
def test_what_no_paper_combines(planner, features):
    assert_best(planner, System(frozenset(features)))


def test_adequacy_with_dc_flow_and_storage_on_an_imported_network():
    """PyPSA itself dispatches each of the four plans."""

    def network(circuits):
        n = pypsa.Network()
        n.set_snapshots([1, 2])
        n.add("Bus", ["a", "b", "c"])
        count = np.r_[1 + np.array(circuits), 1]
        n.add(
            "Line",
            ["ac", "ab", "bc"],
            bus0=list("aab"),
            bus1=list("cbc"),
            x=0.001 / count,
            s_nom=[40, 15, 60] * count,
        )
        n.add("Generator", "coal", bus="a", p_nom=200, marginal_cost=10)
        n.add(
            "StorageUnit",
            "battery",
            bus="c",
            p_nom=10,
            cyclic_state_of_charge=True,
            efficiency_store=0.9,
        )
        n.add("Load", "town", bus="c", p_set=[30, 82])
        return n

    costs, allowed = np.array([3000, 500]), []
    for circuits in itertools.product((0, 1), repeat=2):
        (n := network(circuits)).add("Generator", "lost", bus="c", p_nom=100, marginal_cost=60)
        n.optimize(include_objective_constant=False, log_to_console=False, io_api="direct")
        allowed.append((n.objective + costs @ circuits, n.generators_t.p["lost"].max() < 1e-3))
    upgrades = pd.DataFrame({"line": ["ac", "ab"], "kind": "circuit", "cost": costs})
    plan = gp.plan_adequacy(
        gp.add_upgrades(gp.from_pypsa(network((0, 0))), upgrades), lole=0, voll=60
    )
    assert (plan.status, plan.certificate.passed) == ("optimal", True)
    assert plan.cost == pytest.approx(min(cost for cost, meets in allowed if meets))
    assert plan.cost > min(allowed)[0]
