"""What units, storage and lines share: capacity that may be extended, and ramps."""

from dataclasses import dataclass

import numpy as np

from gridplan.case._inputs import Inputs, ever
from gridplan.market._blocks import Axes, Blocks, Size
from gridplan.market._terms import Polynomial, Terms
from gridplan.solvers._arrays import Array


@dataclass(frozen=True)
class Supply:
    """Each asset's injection, and their discounted cost less what consumers value."""

    injection: Terms
    cost: Polynomial


def add_capacity(blocks: Blocks, inputs: Inputs, kind: str) -> tuple[Size, Polynomial]:
    """The capacity of each asset of a kind, and the cost of those that are extendable.

    Where its limits are given by year, each year has a capacity of its own.
    """
    extendable = inputs[f"{kind}_extendable"]
    labels = blocks.variables(
        f"{kind}_capacity",
        (None, "year" if inputs[f"{kind}_capacity_min"].ndim > 1 else None, None, kind),
        inputs[f"{kind}_capacity_min"],
        inputs[f"{kind}_capacity_max"],
        extendable & ever(inputs.in_service(kind)),
    )
    size = Size(np.where(extendable, 1.0, inputs[f"{kind}_capacity"]), labels)
    cost = (inputs.capital_cost(kind).sum(axis=1) * Terms.of(labels)).total()
    return size, cost + Polynomial(constant=inputs.investment(kind, np.zeros(1)).sum())


def add_ramps(
    blocks: Blocks,
    inputs: Inputs,
    name: str,
    axes: Axes,
    output: Terms,
    size: Size,
    ramps: tuple[Array, Array],
    cyclic: Array | bool = False,
) -> None:
    """Limit the fall and the rise from one period to the next, within a block."""
    down, up = ramps
    if not (np.isnan(down).all() and np.isnan(up).all()):
        mask = (output.labels[..., 0] >= 0) & (cyclic | ~inputs.block_start)
        starts, before = np.flatnonzero(inputs.block_start), np.arange(inputs.size("period")) - 1
        before[starts] = np.r_[starts[1:], len(before)] - 1
        change = output - output.at_periods(before)
        lower = np.where(np.isnan(down), np.nan, -size.times(down))
        upper = np.where(np.isnan(up), np.nan, size.times(up))
        blocks.limits(name, axes, change, lower, upper, size.labels, mask)
