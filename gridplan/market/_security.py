"""The joint chance constraint on the lines: which limits it covers, in which topologies."""

import math
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd
import scipy.sparse as sp

from gridplan._errors import CaseError, suggestion
from gridplan.case._error_flows import ErrorFlows
from gridplan.case._inputs import Inputs
from gridplan.case._states import LineStates, line_states
from gridplan.market._blocks import Blocks
from gridplan.market._network import Network
from gridplan.market._rules import Market, Wasserstein
from gridplan.market._schemes import LIMIT, Limits, add_jointly, add_singly, add_width, spared
from gridplan.market._terms import Terms
from gridplan.market._topologies import Topologies
from gridplan.solvers._arrays import Array

# "lean" has only the rows that can bind, and "literal" is the paper's model. Both list the
# topologies. "relaxed" does not, and holds for less than any of them demands.
Style: TypeAlias = Literal["lean", "literal", "relaxed"]

_MOST_PRESSURES = 50_000_000
_WORTH_LISTING, _FEW = 200_000, 64


def style_for(inputs: Inputs, market: Market) -> Style:
    """All topologies are listed if that one model is small enough to beat a model for each."""
    if (rule := market.security) is None:
        return "lean"
    count = Topologies.of(inputs, line_states(inputs)).count if inputs.size("line") else 1
    samples = len(inputs.forecast_error)
    rows = samples if np.ndim(rule.kappa) else spared(rule, samples) + 1
    curved = (
        market.competition == "cournot" or inputs.demand_slope.any() or inputs.quadratic_cost.any()
    )
    entries = count * 2 * rows * math.prod(inputs.shape("line"))
    listed = count == 1 or (entries <= _WORTH_LISTING and (count <= _FEW or not curved))
    return "lean" if listed else "relaxed"


def add_security(
    leader: Blocks,
    follower: Blocks,
    inputs: Inputs,
    states: LineStates,
    chosen: Array,
    network: Network,
    rule: Wasserstein,
    style: Style,
    excused: Array | None,
) -> None:
    """``excused`` fixes the samples that the exact scheme gives up. If None, the leader chooses."""
    if not inputs.uncertain.any():
        raise CaseError("security needs forecast errors. Add them with gp.add_forecast_errors.")
    samples, flows = len(inputs.forecast_error), ErrorFlows(inputs, rule.slack)
    slopes, weights = _slopes(rule, samples), _weights(rule, inputs)
    if (inputs.controllable | ~inputs.line_active).all():
        return
    topologies, switch = Topologies.of(inputs, states), None
    if style == "relaxed":
        pressure = topologies.least_pressures(inputs, flows)
    else:
        _require_listable(topologies, 2 * samples * math.prod(inputs.shape("line")))
        listed = topologies.listed()
        pressure = topologies.pressures(flows, listed)
        switch = _add_topologies(leader, follower, topologies, listed, chosen, style == "literal")
    limits = Limits(follower, _headroom(follower, inputs, topologies, network), switch, pressure)
    if style == "relaxed":
        add_width(limits, rule, topologies.always_limited)
    if np.isnan(pressure).all():
        return
    follower.index["sample"] = leader.index["sample"] = pd.RangeIndex(samples)
    # Fewer samples in the tail, or less weight on some, may allow more than a linear scheme does.
    uneven = np.ptp(slopes) > 0 or (rule.scheme == "sfla" and slopes.max() < 1)
    if rule.scheme == "bonferroni":
        shares = weights / np.where(limits.kept, weights, 0).sum((1, -1), keepdims=True).clip(
            1e-300
        )
        add_singly(limits, (rule.risk * shares).clip(max=rule.risk), rule.radius)
    elif style == "relaxed" and (uneven or rule.scheme == "exact"):
        add_singly(limits, np.array(rule.risk), rule.radius)
    else:
        add_jointly(leader, limits, rule, slopes, weights, style == "literal", excused)


def _headroom(
    blocks: Blocks, inputs: Inputs, topologies: Topologies, network: Network
) -> tuple[Terms, Array]:
    """By side and line, as terms and a constant. A line of many states has a variable for it."""
    states, size, lines = topologies.states, network.size, inputs.size("line")
    limited = topologies.limited & states.allowed
    capacity = np.where(limited, size.times(inputs.line_availability[..., states.line]), 0)
    scaled = capacity * Terms.of(size.labels)
    sides = [scaled - side * limited * network.flow for side in (-1.0, 1.0)]
    sums = Terms.stacked(
        [side.grouped(np.where(states.switched, states.line, -1), lines) for side in sides]
    )
    switched = states.switched[:lines] & ~inputs.controllable
    own = Terms.of(blocks.variables("headroom", LIMIT, -np.inf, np.inf, switched))
    blocks.constraints("line-headroom", LIMIT, own - sums, "=", 0, switched)
    plain = ~switched * Terms.stacked([side.first(lines) for side in sides])
    constant = np.where(size.labels < 0, capacity, 0)[..., :lines]
    return own + plain, np.broadcast_to(constant, (2, *inputs.shape("line")))


def _add_topologies(
    leader: Blocks,
    follower: Blocks,
    topologies: Topologies,
    listed: Array,
    chosen: Array,
    binary: bool,
) -> Array | None:
    """A variable for each topology and year, which the lines' states settle (1o).

    Whole states leave it one value, so unless ``binary`` it is the follower's: no search lists it.
    """
    if len(listed) == 1:
        return None
    blocks = leader if binary else follower
    variants = np.concatenate([own for own in topologies.options if len(own) > 1])
    blocks.index["topology"], blocks.index["variant"] = (
        pd.RangeIndex(len(listed)),
        pd.Index(variants),
    )
    axes, top = (None, "year", None), 1 if binary else np.inf
    switch = blocks.variables(
        "in_force", (*axes, "topology"), 0, top, np.array(True), binary=binary
    )
    having = sp.csr_array((listed[:, topologies.states.line[variants]] == variants).T, dtype=float)
    among = sp.csr_array(topologies.variant == variants[:, None], dtype=float)
    tie = Terms.of(switch).mapped(having) - Terms.of(chosen).mapped(among)
    blocks.constraints("topology-states", (*axes, "variant"), tie, "=", 0)
    return switch


def _require_listable(topologies: Topologies, each: int) -> None:
    if topologies.count > 1 and topologies.count * each > _MOST_PRESSURES:
        raise CaseError(
            f"Under a chance constraint this method lists every topology, and the upgrades allow "
            f"{topologies.count:.3g}: too many for a case of this size. Use method 'auto'."
        )


def _slopes(rule: Wasserstein, samples: int) -> Array:
    if np.ndim(rule.kappa) and len(rule.kappa) != samples:
        raise CaseError(
            f"kappa has {len(rule.kappa)} values, and the case {samples} samples. Give as many."
        )
    return np.broadcast_to(rule.kappa, samples).reshape(-1, 1, 1, 1, 1)


def _weights(rule: Wasserstein, inputs: Inputs) -> Array:
    """By side and line. Only their ratios matter, and the greatest is one."""
    weights = np.ones((2, 1, 1, 1, inputs.size("line")))
    for name, pair in rule.weights or ():
        if (line := inputs.positions("line", np.array([name]))[0]) < 0:
            mend = suggestion(name, inputs.index["line"])
            raise CaseError(f"weights names the unknown line {name!r}. {mend}")
        if inputs.controllable[line]:
            raise CaseError(
                f"Line {name!r} is controllable and keeps plain limits. Drop its weight."
            )
        weights[:, 0, 0, 0, line] = pair
    return weights / weights.max(initial=1e-300)
