"""The adequacy problem as a bilevel model: (3) in Blanchot, Clautiaux, Froger and Ruiz (2023)."""

from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
import xarray as xr

from gridplan._errors import known_keywords
from gridplan.bilevel.interface._model import Bilevel
from gridplan.bilevel.interface._origins import fresh_labels
from gridplan.case._schema import ASSETS
from gridplan.case._standard import Standard
from gridplan.case._validation import validated
from gridplan.market._blocks import Blocks, each_period
from gridplan.market._model import build_market
from gridplan.market._rules import Market, refuse_exact
from gridplan.market._scenarios import Scenarios
from gridplan.market._terms import Terms
from gridplan.planners.adequacy._rules import with_voll


@known_keywords
def adequacy_model(
    case: xr.Dataset,
    market: Market | None = None,
    *,
    lole: Any = 3.0,
    voll: Any = None,
    threshold: float = 1e-3,
) -> Bilevel:
    """The problem of `plan_adequacy` as a `Bilevel` model that maximises welfare, for small cases.

    The leader has the capacities, the upgrades, and a binary `losing` for each load. Its
    `solve_relaxation` is the high-point relaxation, in which dispatch need not be the cheapest.
    """
    inputs = validated(with_voll(case, market, voll))
    return bilevel_model(
        Scenarios(inputs, market or Market(), Standard.read(inputs, lole, threshold))
    )


def bilevel_model(scenarios: Scenarios) -> Bilevel:
    inputs, standard = scenarios.inputs, scenarios.standard
    assert standard is not None
    refuse_exact(scenarios.market)
    bilevel = Bilevel()
    bilevel.add_follower("dispatch")
    hierarchy = bilevel._hierarchy
    with fresh_labels(hierarchy.model):
        market = build_market(inputs, scenarios.market, planned=True, into=hierarchy)
        leader, (follower,) = Blocks(hierarchy.leader, inputs), hierarchy.followers
        for name in (name for kind in ASSETS if (name := f"{kind}_capacity") in follower.variables):
            follower.variables.remove(name)
            hierarchy.leader.variables.append(name)
        axes, most = each_period("node"), standard.most(inputs)
        counted = inputs.sheddable & (inputs.node_load > most)
        if counted.any():
            unserved = Terms.of(hierarchy.model.variables["unserved"].labels.values)
            losing = Terms.of(leader.variables("losing", axes, 0, 1, counted, binary=True))
            leader.constraints(
                "loss", axes, unserved - (inputs.node_load - most) * losing, "<=", most, counted
            )
            leader.index["limit"] = pd.RangeIndex(len(standard.limits))
            hours = (inputs.probability * inputs.period_weight * losing).mapped(
                sp.csr_array(standard.members, dtype=float)
            )
            limited = np.isfinite(standard.limits)
            leader.constraints(
                "standard",
                (None, "year", None, "limit"),
                hours.summed_over_periods(),
                "<=",
                standard.limits,
                limited,
            )
    hierarchy.leader.maximise(market.welfare(0.0).expression(hierarchy.model))
    return bilevel
