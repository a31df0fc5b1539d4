"""Named linopy blocks from arrays on the axes (scenario, year, period, asset)."""

from dataclasses import dataclass
from typing import Any, TypeAlias

import linopy
import numpy as np
import pandas as pd
import xarray as xr

from gridplan.bilevel._model import Level
from gridplan.case._inputs import Inputs
from gridplan.case._schema import TIME
from gridplan.market._terms import Terms
from gridplan.solvers._program import Array

# The dimension on each of the four axes, or None where a block does not have it.
Axes: TypeAlias = tuple[str | None, ...]


def each_period(dimension: str) -> Axes:
    return (*TIME, dimension)


@dataclass(frozen=True)
class Size:
    """Capacity: a number, times a variable where ``labels`` has one."""

    fixed: Array
    labels: Array

    def times(self, share: Array | float) -> Array:
        """A share of the number. No share of an infinite capacity is still zero."""
        return np.where(share == 0, 0, self.fixed) * np.where(self.fixed == 0, 0, share)


class Blocks:
    """Adds blocks to one level. A block with no element is not added, since each costs time."""

    def __init__(self, level: Level, inputs: Inputs) -> None:
        self.level = level
        self.index = {**inputs.index, "side": pd.Index(["lower", "upper"])}

    def shape(self, axes: Axes) -> tuple[int, ...]:
        return tuple(len(self.index[axis]) if axis else 1 for axis in axes)

    def variables(
        self, name: str, axes: Axes, lower: Any, upper: Any, mask: Array, *, binary: bool = False
    ) -> Array:
        """Add variables and return their labels."""
        shape = self.shape(axes)
        if not np.broadcast_to(mask, shape).any():
            return np.full(shape, -1)
        lower, upper, mask = (np.where(mask, lower, 0.0), np.where(mask, upper, 0.0), mask)
        data = self._dataset(axes, lower=lower, upper=upper, mask=mask)
        variable = self.level.add_variables(
            data["lower"], data["upper"], name=name, mask=data["mask"], binary=binary
        )
        return variable.labels.values.reshape(shape)

    def constraints(
        self, name: str, axes: Axes, terms: Terms, sign: Any, rhs: Any, mask: Any = True
    ) -> None:
        shape = self.shape(axes)
        if not np.broadcast_to(mask, shape).any():
            return
        data = self._dataset(axes, sign=sign, rhs=np.where(mask, rhs, 0.0), mask=mask)
        # One spare term keeps a row that has no variable in the model.
        terms = (terms + Terms.of(np.array(-1))).broadcast(shape)
        dims, full = (*data["rhs"].dims, "_term"), (*data["rhs"].shape, -1)
        blocks = {
            "coeffs": (dims, np.where(terms.labels < 0, 0, terms.weights).reshape(full)),
            "vars": (dims, terms.labels.reshape(full).copy()),
        }
        rows = data.drop_vars("mask").assign(blocks)
        constraint = linopy.Constraint(rows, self.level.model, skip_broadcast=True)
        self.level.add_constraints(constraint, name=name, mask=data["mask"])

    def limits(
        self, name: str, axes: Axes, value: Terms, lower: Any, upper: Any, scale: Array, mask: Any
    ) -> None:
        """``lower <= value <= upper``, both times the variable ``scale`` where there is one.

        Limits that are NaN or infinite are none.
        """
        shape = self.shape(axes)
        limit = np.array([np.broadcast_to(lower, shape), np.broadcast_to(upper, shape)])
        mask = mask & np.isfinite(limit)
        if mask.any():
            limit = np.where(mask, limit, 0)
            sign = np.array([">=", "<="]).reshape(2, 1, 1, 1, 1)
            terms, rhs = value - limit * Terms.of(scale), np.where(scale < 0, limit, 0)
            self.constraints(name, ("side", *axes), terms, sign, rhs, mask)

    def sized(
        self,
        name: str,
        axes: Axes,
        size: Size,
        shares: tuple[Any, Any],
        mask: Array,
        within: tuple[Any, Any] = (-np.inf, np.inf),
        switched: Any = False,
    ) -> Array:
        """Add variables between two shares of their capacity, and ``within`` limits of their own.

        Where ``switched``, the capacity's variable is a binary that switches those limits too.
        """
        scaled = size.labels >= 0
        extendable = scaled & np.logical_not(switched)
        lower, upper = size.times(shares[0]), size.times(shares[1])
        lower = np.where(extendable, lower, np.fmax(lower, within[0]))
        upper = np.where(extendable, upper, np.fmin(upper, within[1]))
        # Where a variable scales a limit, only its sign is a bound, and the rest is a row.
        floor = np.where(scaled, np.where(lower == 0, 0, -np.inf), lower)
        ceiling = np.where(scaled, np.where(upper == 0, 0, np.inf), upper)
        floor = np.where(extendable, np.fmax(floor, within[0]), floor)
        ceiling = np.where(extendable, np.fmin(ceiling, within[1]), ceiling)
        labels = self.variables(name, axes, floor, ceiling, mask)
        rows = (np.where(limit == 0, np.nan, limit) for limit in (lower, upper))
        self.limits(f"{name}-limit", axes, Terms.of(labels), *rows, size.labels, mask & scaled)
        gated = (labels >= 0) & scaled & switched & (np.isinf(lower) | np.isinf(upper))
        self.level.add_gates(labels[gated], np.broadcast_to(size.labels, labels.shape)[gated])
        return labels

    def _dataset(self, axes: Axes, **arrays: Any) -> xr.Dataset:
        dims, shape = [axis for axis in axes if axis], self.shape(axes)
        squeezed = [len(self.index[dim]) for dim in dims]
        variables = {
            name: (dims, np.broadcast_to(values, shape).reshape(squeezed).copy())
            for name, values in arrays.items()
        }
        return xr.Dataset(variables, {dim: self.index[dim] for dim in dims})
