"""Named linopy blocks from arrays on the axes (scenario, year, period, asset)."""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from gridplan.bilevel._hierarchy import Level
from gridplan.case._inputs import Inputs, share_of
from gridplan.case._schema import TIME
from gridplan.market._terms import Terms
from gridplan.solvers._arrays import Array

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
        return share_of(self.fixed, share)


class Blocks:
    """Adds blocks to one level. A block with no element is not added, since each costs time."""

    def __init__(self, level: Level, inputs: Inputs, prefix: str = "") -> None:
        self.level, self._prefix = level, prefix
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
        lower, upper = np.where(mask, lower, 0.0), np.where(mask, upper, 0.0)
        data = self._dataset(axes, mask, {"lower": lower, "upper": upper})
        data.attrs["binary"] = binary
        return self.level.add_finished(self._prefix + name, data).reshape(shape)

    def constraints(
        self, name: str, axes: Axes, terms: Terms, sign: Any, rhs: Any, mask: Any = True
    ) -> None:
        shape = self.shape(axes)
        if not np.broadcast_to(mask, shape).any():
            return
        # One spare term keeps a row that has no variable in the model.
        terms += Terms.of(np.array(-1))
        fields = {"sign": sign, "rhs": np.where(mask, rhs, 0.0)}
        by_term = {"coeffs": np.where(terms.labels < 0, 0, terms.weights), "vars": terms.labels}
        self.level.add_finished(self._prefix + name, self._dataset(axes, mask, fields, by_term))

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
        low, high = (np.where(limit == 0, np.nan, limit) for limit in (lower, upper))
        self.limits(f"{name}-limit", axes, Terms.of(labels), low, high, size.labels, mask & scaled)
        gated = (labels >= 0) & scaled & switched & (np.isinf(lower) | np.isinf(upper))
        self.level.add_gates(labels[gated], np.broadcast_to(size.labels, labels.shape)[gated])
        return labels

    def _dataset(
        self, axes: Axes, mask: Any, fields: dict[str, Any], by_term: dict[str, Array] | None = None
    ) -> xr.Dataset:
        dims, shape = [axis for axis in axes if axis], self.shape(axes)
        squeezed = [len(self.index[dim]) for dim in dims]

        def spread(values: Any, *terms: int) -> Array:
            return np.broadcast_to(values, (*shape, *terms)).reshape((*squeezed, *terms)).copy()

        fields = {**fields, "labels": np.where(mask, 0, -1), "scaling": 1.0}
        variables = {name: (dims, spread(values)) for name, values in fields.items()}
        for name, values in (by_term or {}).items():
            variables[name] = ([*dims, "_term"], spread(values, values.shape[-1]))
        return xr.Dataset(variables, {dim: self.index[dim] for dim in dims})
