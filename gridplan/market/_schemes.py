"""The rows of a Wasserstein chance constraint, after Xia, Zhou, Savelli and Morstyn (2025).

A limit's *headroom* is its distance from the scheduled flow, and a sample's *pressure* on it is the
flow that the errors add towards it. In each period the samples keep a common `margin` from all
limits, except for a `shortfall` each. Numbers in brackets are the paper's equations.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from gridplan.case._schema import TIME
from gridplan.market._blocks import Axes, Blocks, each_period
from gridplan.market._rules import Wasserstein
from gridplan.market._terms import Terms
from gridplan.solvers._arrays import Array

_PERIOD, LIMIT = (*TIME, None), ("side", *each_period("line"))


def spared(rule: Wasserstein, samples: int) -> int:
    """How many samples may break a limit: the paper's k."""
    return min(int(rule.risk * samples + 1e-9), samples - 1)


@dataclass(frozen=True)
class Limits:
    """``switch`` labels the topologies' variables. ``pressure`` is as `Topologies` gives it."""

    blocks: Blocks
    headroom: tuple[Terms, Array]
    switch: Array | None
    pressure: Array

    @property
    def kept(self) -> Array:
        """A mask of the limits that each topology has."""
        return ~np.isnan(self.pressure[:, :, 0])

    @property
    def possible(self) -> Array:
        """A mask of the limits that some topology has."""
        return self.kept.max(axis=0)

    def in_topology(self, values: Array) -> tuple[Terms, Array]:
        """The value that the year's topology has, as terms and a constant."""
        if self.switch is None:
            return Terms.of(np.array(-1)), values[0]
        weights, labels = np.broadcast_arrays(
            np.moveaxis(values[1:] - values[0], 0, -1), self.switch[..., None, 1:]
        )
        return Terms(weights, labels), values[0]

    def require(
        self, name: str, axes: Axes, room: Array, factor: Array, beyond: Terms, mask: Array
    ) -> None:
        """``factor * (headroom - room) >= beyond``, with ``room`` by topology."""
        terms, constant = self.headroom
        if len(axes) > len(LIMIT):
            terms = Terms(terms.weights[:, None], terms.labels[:, None])
            constant = constant[:, None]
        taken, fixed = self.in_topology(room)
        rows = factor * (terms - taken) - beyond
        self.blocks.constraints(name, axes, rows, ">=", factor * (fixed - constant), mask)


def add_width(limits: Limits, rule: Wasserstein, lines: Array) -> None:
    """Whatever the errors, some sample must be radius / risk away from both of a line's limits."""
    terms, constant = limits.headroom
    lower, upper = (Terms(terms.weights[side], terms.labels[side]) for side in (0, 1))
    least = 2 * rule.radius / rule.risk - constant.sum(axis=0)
    limits.blocks.constraints("security-width", LIMIT[1:], lower + upper, ">=", least, lines)


def add_singly(limits: Limits, risk: Array, radius: float) -> None:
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
    limits.require("security-limit", LIMIT, room, np.ones(1), none, limits.possible)


def add_jointly(
    leader: Blocks,
    limits: Limits,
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
    needed = np.broadcast_to(kept[:, :, None] if complete else beyond, beyond.shape).max(axis=0)
    if rule.scheme == "sfla":
        pressure = np.where(beyond, pressure, quantile[:, :, None] - widest * (1 / slopes - 1))
    order = np.argsort(~needed, axis=1, kind="stable")[:, : needed.sum(axis=1).max()]
    blocks.index["rank"] = pd.RangeIndex(order.shape[1])

    def ranked(values: Array) -> Array:
        """From samples to the rows that each limit has."""
        shaped = values.reshape((1,) * (7 - values.ndim) + values.shape)
        picked = np.take_along_axis(shaped, order[None], axis=2)
        return picked if values.ndim == 7 else picked[0]

    by_sample, active = ("sample", *_PERIOD), kept.max(axis=(0, 1, -1))[..., None]
    used = needed.max(axis=(0, -1))[..., None]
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
        limits.require("security-limit", LIMIT, quantile, factor, margin, limits.possible)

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
    axes, factor = ("side", "rank", *LIMIT[1:]), ranked(slopes) * weights[:, None]
    limits.require("security-sample", axes, room, factor, distance, ranked(needed))
