"""Clearing the market on a network as built. Every plan's numbers come from here."""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from gridplan.bilevel._certificate import Certificate
from gridplan.bilevel._decision import Decision
from gridplan.bilevel._response import Preference, Response, adopted, respond
from gridplan.case._inputs import Inputs
from gridplan.case._investments import Investments
from gridplan.case._schema import ASSETS
from gridplan.case._tariffs import Charges
from gridplan.market._competition import warn_of_kinks
from gridplan.market._diagnosis import explained
from gridplan.market._interface import Band
from gridplan.market._local_clearing import LocalMarkets
from gridplan.market._model import build_market
from gridplan.market._network import FLOWS
from gridplan.market._rules import Market
from gridplan.results._outcome import Outcome
from gridplan.solvers._arrays import Array
from gridplan.solvers._clock import Clock


@dataclass(frozen=True)
class Equilibrium:
    """``welfare`` and ``market_objective`` are the optimisation's own, before upgrade costs.

    ``reported_objective`` is the market's objective at the outcome.
    """

    outcome: Outcome
    welfare: float
    market_objective: float
    reported_objective: float
    certificate: Certificate


def clear_market(
    investments: Investments,
    market: Market,
    damage_cost: float,
    clock: Clock,
    solver: str | None,
    *,
    charges: Charges | None = None,
    excused: Array | None = None,
    claimed: Decision | None = None,
    most_unserved: Array | None = None,
    local: LocalMarkets | None = None,
    for_rent: bool = False,
) -> Equilibrium:
    """Build a model with plain lines and no binaries, and solve it from cold.

    Where the choice among equally good prices matters, the ``claimed`` ones are certified in that
    model and reported. Of equally good dispatches, one within ``most_unserved`` is taken. The
    ``local`` markets clear afterwards. The rest is ``preference``'s.
    """
    inputs = investments.applied()
    band = None if local is None else local.band(clock)
    model = build_market(inputs, market, planned=False, levy=charges, excused=excused, band=band)
    problem = model.maximising(model.welfare(damage_cost))
    ceilings = {} if most_unserved is None else {"unserved": most_unserved}
    with explained(problem, inputs):
        cold = respond(problem, clock, solver, ceilings, preference(inputs, band, for_rent))
    response = cold
    if claimed is not None and (dual := claimed.dual):
        response = adopted(problem, claimed.solution, dual)
    outcome = _outcome(inputs, response, charges)
    residuals = dict(response.certificate.residuals)
    if local is not None:
        settled, more = local.clear(response.solution["nomination"].values)
        outcome, residuals = replace(outcome, local=settled), residuals | more
    if market.competition == "cournot":
        warn_of_kinks(outcome)
    lines = inputs.investment("line", outcome.capacity["line"]).sum()
    return Equilibrium(
        outcome,
        response.leader_objective,
        cold.follower_objective + lines,
        response.follower_objective + lines,
        Certificate(residuals),
    )


def preference(inputs: Inputs, band: Band | None, for_rent: bool) -> Preference:
    """Of tied dispatches, the least imbalance. Of tied prices, ``for_rent``, the most rent."""
    weights = (
        {}
        if band is None
        else {"imbalance": np.broadcast_to(band.price * inputs.weight, inputs.shape("feeder"))}
    )
    return Preference(weights, "balance" if for_rent else None, FLOWS)


def capacities(inputs: Inputs, solution: dict[str, xr.DataArray], kind: str) -> Array:
    """The extendable capacities in a solution, and NaN for the other assets."""
    name = f"{kind}_capacity"
    if name not in solution:
        return np.full(inputs.size(kind), np.nan)
    return solution[name].values.clip(inputs[f"{name}_min"], inputs[f"{name}_max"])


def _outcome(inputs: Inputs, response: Response, charges: Charges | None) -> Outcome:
    solution = response.solution

    def values(name: str, dimension: str) -> Array:
        if name not in solution:
            return np.zeros(inputs.shape(dimension))
        return np.nan_to_num(solution[name].values)

    return Outcome(
        inputs=inputs,
        # The market maximises, so more load lowers its objective by the price.
        price=0.0 - response.dual["balance"].values / inputs.weight,
        dispatch=0.0 + inputs.sign * values("output", "unit"),
        flow=values("flow", "line") - values("counterflow", "line"),
        unserved=values("unserved", "node"),
        discharge=values("discharge", "storage") + values("release", "storage"),
        charge=values("charge", "storage"),
        level=values("level", "storage"),
        spill=values("spill", "storage"),
        capacity={kind: capacities(inputs, solution, kind) for kind in ASSETS},
        permit_price=_permit_price(inputs, response),
        charges=charges,
    )


def _permit_price(inputs: Inputs, response: Response) -> Array | None:
    """What the caps add to the cost of a tonne, by scenario and year."""
    caps = {"emission-cap": 1, "emission-budget": inputs.year_length}
    shadow = [
        years * np.nan_to_num(response.dual[name].values).reshape(inputs.size("scenario"), -1, 1, 1)
        for name, years in caps.items()
        if name in response.dual
    ]
    return sum(shadow) / (inputs.probability * inputs.year_weight) if shadow else None
