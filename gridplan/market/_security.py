"""The joint chance constraint on the lines, after Xia, Zhou, Savelli and Morstyn (2025).

A limit's *headroom* is its distance from the scheduled flow, and a sample's *pressure* on it is the
flow that the errors add towards it. In each period the samples keep a common `margin` from all
limits, except for a `shortfall` each. Numbers in brackets are the paper's equations.
"""

import math
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd
import scipy.sparse as sp

from gridplan._errors import CaseError, suggestion
from gridplan.case._error_flows import ErrorFlows
from gridplan.case._inputs import Inputs
from gridplan.case._schema import TIME
from gridplan.case._states import LineStates, line_states
from gridplan.market._blocks import Blocks, each_period
from gridplan.market._network import Network
from gridplan.market._rules import Wasserstein
from gridplan.market._terms import Terms
from gridplan.market._topologies import Topologies
from gridplan.solvers._arrays import Array

# "lean" has only the rows that can bind, and "literal" is the paper's model. Both list the
# topologies. "relaxed" does not, and holds for less than any of them demands.
Style: TypeAlias = Literal["lean", "literal", "relaxed"]

_PERIOD, _LIMIT = (*TIME, None), ("side", *each_period("line"))
_MOST_PRESSURES = 50_000_000
_WORTH_LISTING, _FEW = 200_000, 64


def spared(rule: Wasserstein, samples: int) -> int:
    """How many samples may break a limit: the paper's k."""
    return min(int(rule.risk * samples + 1e-9), samples - 1)


def worth_listing(inputs: Inputs, rule: Wasserstein, *, curved: bool) -> bool:
    """Whether one model with all topologies is small enough to beat a model for each."""
    count = Topologies.of(inputs, line_states(inputs)).count if inputs.size("line") else 1
    samples = len(inputs.forecast_error)
    rows = samples if np.ndim(rule.kappa) else spared(rule, samples) + 1
    curved = curved or bool(inputs.demand_slope.any() or inputs.quadratic_cost.any())
    entries = count * 2 * rows * math.prod(inputs.shape("line"))
    return count == 1 or (entries <= _WORTH_LISTING and (count <= _FEW or not curved))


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
    if np.isnan(pressure).all():
        return
    limits = _Limits(follower, _headroom(follower, inputs, topologies, network), switch, pressure)
    follower.index["sample"] = leader.index["sample"] = pd.RangeIndex(samples)
    # Fewer samples in the tail, or less weight on some, may allow more than a linear scheme does.
    uneven = np.ptp(slopes) > 0 or (rule.scheme == "sfla" and slopes.max() < 1)
    if rule.scheme == "bonferroni":
        shares = weights / np.where(limits.kept, weights, 0).sum((1, -1), keepdims=True).clip(
            1e-300
        )
        _add_singly(limits, (rule.risk * shares).clip(max=rule.risk), rule.radius)
    elif style == "relaxed" and (uneven or rule.scheme == "exact"):
        _add_singly(limits, np.array(rule.risk), rule.radius)
    else:
        _add_jointly(leader, limits, rule, slopes, weights, style == "literal", excused)


@dataclass(frozen=True)
class _Limits:
    """``switch`` labels the topologies' variables. ``pressure`` is as `Topologies` gives it."""

    blocks: Blocks
    headroom: tuple[Terms, Array]
    switch: Array | None
    pressure: Array

    @property
    def kept(self) -> Array:
        """A mask of the limits that each topology has."""
        return ~np.isnan(self.pressure[:, :, 0])

    def in_topology(self, values: Array) -> tuple[Terms, Array]:
        """The value that the year's topology has, as terms and a constant."""
        if self.switch is None:
            return Terms.of(np.array(-1)), values[0]
        weights, labels = np.broadcast_arrays(
            np.moveaxis(values[1:] - values[0], 0, -1), self.switch[..., None, 1:]
        )
        return Terms(weights, labels), values[0]

    def require(
        self, name: str, axes: tuple, room: Array, factor: Array, beyond: Terms, mask: Array
    ) -> None:
        """``factor * (headroom - room) >= beyond``, with ``room`` by topology."""
        terms, constant = self.headroom
        if len(axes) > len(_LIMIT):
            terms = Terms(terms.weights[:, None], terms.labels[:, None])
            constant = constant[:, None]
        taken, fixed = self.in_topology(room)
        rows = factor * (terms - taken) - beyond
        self.blocks.constraints(name, axes, rows, ">=", factor * (fixed - constant), mask)


def _add_singly(limits: _Limits, risk: Array, radius: float) -> None:
    """Each limit on its own is broken with at most its risk, which needs a fixed headroom.

    That is the least at which it costs the radius to move the worst share of the samples, as large
    as the risk, up to the limit. Samples that are beyond it already cost nothing.
    """
    worst = -np.sort(-np.nan_to_num(limits.pressure), axis=2)
    count = worst.shape[2]
    risk = risk[:, :, None] if risk.ndim else risk
    mass = (risk - np.arange(count).reshape(-1, 1, 1, 1, 1) / count).clip(0, 1 / count)
    moved, depth = (np.flip(np.flip(part, -5).cumsum(-5), -5) for part in (mass, mass * worst))
    needed = np.where(moved > 0, (radius + depth) / np.where(moved > 0, moved, 1), np.inf)
    room, none = np.where(limits.kept, needed.min(axis=2), 0), Terms.of(np.array(-1))
    limits.require("security-limit", _LIMIT, room, np.ones(1), none, limits.kept.any(axis=0))


def _add_jointly(
    leader: Blocks,
    limits: _Limits,
    rule: Wasserstein,
    slopes: Array,
    weights: Array,
    literal: bool,
    excused: Array | None,
) -> None:
    """The schemes (16), (18), (19), (21) and (24), which differ only in their rows and factors."""
    blocks, kept, count = limits.blocks, limits.kept, len(slopes)
    spread = np.fmax.reduce(limits.pressure, axis=2) - np.fmin.reduce(limits.pressure, axis=2)
    # No margin need be wider than this, so a limit that a topology lacks stays so far away.
    widest = np.fmax.reduce(spread, axis=(0, 1, -1), initial=0)[..., None]
    widest = (widest + rule.radius / (rule.risk * slopes.min())) / weights.min()
    pressure = np.where(kept[:, :, None], limits.pressure, -widest)
    place = count - 1 - spared(rule, count)
    quantile = np.partition(pressure, place, axis=2)[:, :, place]

    # With one slope for all samples, only those beyond the quantile can bind.
    alike = rule.scheme in ("sla", "la", "cvar")
    complete = alike and (literal or np.ptp(slopes) > 0)
    beyond = pressure > quantile[:, :, None]
    needed = np.broadcast_to(kept[:, :, None] if complete else beyond, beyond.shape).any(axis=0)
    if rule.scheme == "sfla":
        pressure = np.where(beyond, pressure, quantile[:, :, None] - widest * (1 / slopes - 1))
    order = np.argsort(~needed, axis=1, kind="stable")[:, : needed.sum(axis=1).max()]
    blocks.index["rank"] = pd.RangeIndex(order.shape[1])

    def ranked(values: Array) -> Array:
        """From samples to the rows that each limit has."""
        shaped = values.reshape((1,) * (7 - values.ndim) + values.shape)
        picked = np.take_along_axis(shaped, order[None], axis=2)
        return picked if values.ndim == 7 else picked[0]

    by_sample, active = ("sample", *_PERIOD), kept.any(axis=(0, 1, -1))[..., None]
    used = needed.any(axis=(0, -1))[..., None]
    floor = -np.inf if literal and rule.scheme == "cvar" else 0
    margin = Terms.of(blocks.variables("margin", _PERIOD, floor, np.inf, active))
    shortfall = blocks.variables("shortfall", by_sample, 0, np.inf, used)
    total = np.moveaxis(shortfall, 0, -1)
    spent, least = limits.in_topology(
        rule.radius / rule.risk * np.where(kept, weights, 0).max(axis=(1, -1))[..., None]
    )
    budget = margin - Terms(np.full(total.shape, 1 / (rule.risk * count)), total) - spent
    blocks.constraints("security-budget", _PERIOD, budget, ">=", least, active)

    if not (literal and rule.scheme in ("la", "cvar")):
        factor = weights * (slopes.max() if alike and not complete else 1)
        limits.require("security-limit", _LIMIT, quantile, factor, margin, kept.any(axis=0))

    distance, room = margin - Terms.of(ranked(shortfall)), ranked(pressure)
    if rule.scheme == "exact":
        excess = ranked((pressure - quantile[:, :, None]).max(axis=0).clip(min=0))
        if excused is None:
            lost = leader.variables("excused", by_sample, 0, 1, used, binary=True)
            every = Terms(np.ones(total.shape), np.moveaxis(lost, 0, -1))
            leader.constraints("few-excused", _PERIOD, every, "<=", count - 1 - place, active)
            excused = np.zeros(lost.shape)
        else:
            lost = np.full(excused.shape, -1)
        distance, room = distance - excess * Terms.of(ranked(lost)), room - excess * ranked(excused)
        forfeit = margin - Terms.of(shortfall) + widest * Terms.of(lost)
        blocks.constraints("excuse", by_sample, forfeit, "<=", widest * (1 - excused), used)
    axes, factor = ("side", "rank", *_LIMIT[1:]), ranked(slopes) * weights[:, None]
    limits.require("security-sample", axes, room, factor, distance, ranked(needed))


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
    own = Terms.of(blocks.variables("headroom", _LIMIT, -np.inf, np.inf, switched))
    blocks.constraints("line-headroom", _LIMIT, own - sums, "=", 0, switched)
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
            f"kappa has {len(rule.kappa)} values, and the case {samples} samples. Give one for each."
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
