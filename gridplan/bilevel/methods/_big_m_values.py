"""The bound on each slack, dual and product that a binary switches, and whether it is proven."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gridplan._errors import CaseError, listing, require_choice
from gridplan.bilevel.derived._form import Form
from gridplan.bilevel.derived._forms import Forms
from gridplan.solvers._arrays import Array

# In multiples of a column's size: the first guess, and the most that widening goes to.
_GUESS, _WIDEST = 1e2, 1e6
_WIDENING = 10.0


@dataclass(frozen=True)
class BigM:
    """``caps`` are the bounds that were given or guessed for the switched columns."""

    forms: Forms
    caps: Array

    @classmethod
    def derived(cls, forms: Forms, given: Any) -> "BigM":
        form, columns = forms.bounded, forms.switched
        big_m = cls(forms, np.full(len(columns), np.inf))
        guess = np.where(np.isfinite(big_m._known), np.inf, _GUESS * form.sizes[columns])
        caps = _read(given, big_m)[columns] / form.units[columns]
        return replace(big_m, caps=np.where(np.isnan(caps), guess, caps))

    @property
    def form(self) -> Form:
        return self.forms.bounded

    @property
    def columns(self) -> Array:
        return self.forms.switched

    @property
    def proven(self) -> Array:
        """A given value is proven if it is no tighter than the derived one, its margin aside."""
        return self._known <= self.caps * (1 + 1e-5)

    def applied(self) -> Form:
        bounds, caps = self.form.program.bounds, np.full(self.form.program.size, np.inf)
        caps[self.columns] = self._used
        return self.form.bounded(np.maximum(bounds.lower, -caps), np.minimum(bounds.upper, caps))

    def reached(self, x: Array) -> Array:
        """A mask of the assumed bounds that a point is at or beyond, as far as it has columns."""
        limits, point = self.forms.conditions.limits, np.zeros(self.form.program.size)
        point[: len(x)] = x[: len(point)]
        point[self.form.program.exclusive[:, 0]] = limits.slack(x)[limits.side != 0]
        return ~self.proven & (np.abs(point[self.columns]) >= self.caps * (1 - 1e-6))

    def around(self, x: Array | None) -> "BigM":
        """Widened until a point that is known to be an equilibrium reaches none."""
        big_m = self
        while x is not None and (reached := big_m.reached(x)).any():
            big_m = replace(big_m, caps=np.where(reached, _WIDENING, 1) * big_m.caps)
        return big_m

    def widened(self, which: Array) -> "BigM | None":
        """None if they are as wide as a solver can bear. Much too small ones catch up at once."""
        sizes = self.form.sizes[self.columns]
        wider = np.maximum(_WIDENING * self.caps, sizes).clip(max=_WIDEST * sizes)
        if not (which & (wider > self.caps)).any():
            return None
        return replace(self, caps=np.where(which, np.maximum(wider, self.caps), self.caps))

    def record(self) -> dict[str, xr.Dataset]:
        """By block, in the units as written."""
        names, size = self.form.columns, self.form.program.size
        value, proven = np.full(size, np.nan), np.ones(size, bool)
        value[self.columns] = self._used * self.form.units[self.columns]
        proven[self.columns] = self.proven
        values, proofs = names.labelled(value), names.labelled(proven, True)
        return {name: _dataset(value=values[name], proven=proofs[name]) for name in self.names()}

    def names(self, which: Array | None = None) -> list[str]:
        """The blocks that have a bound, or one of those masked."""
        return self.form.columns.names(self.columns if which is None else self.columns[which])

    @property
    def _known(self) -> Array:
        bounds = self.form.program.bounds
        return np.maximum(bounds.upper, -bounds.lower)[self.columns]

    @property
    def _used(self) -> Array:
        return np.where(self.proven, self._known, self.caps)


def _dataset(**fields: xr.DataArray) -> xr.Dataset:
    """A coordinate that is called like a field gets an underscore."""
    return xr.Dataset(
        {
            name: array.rename({k: f"{k}_" for k in fields if k in array.dims or k in array.coords})
            for name, array in fields.items()
        }
    )


def _read(given: Any, big_m: BigM) -> Array:
    """The user's values by column, and NaN where there is none."""
    blocks, names = big_m.form.columns.blocks, big_m.names()
    values = np.full(big_m.form.program.size + 1, np.nan)
    if given is None:
        return values
    for name, value in (
        given if isinstance(given, Mapping) else dict.fromkeys(names, given)
    ).items():
        require_choice("big_m block", name, names)
        values[blocks[name].values] = _spread(name, value, blocks[name])
    return values


def _spread(name: str, value: Any, block: xr.DataArray) -> Array:
    if isinstance(value, xr.Dataset) and "value" in value:  # As a result records it.
        value = value["value"].clip(min=1e-12)
    if isinstance(value, pd.Series) and value.index.name is None and block.ndim == 1:
        value = value.rename_axis(block.dims[0])
    array = xr.DataArray(value)
    sound = array.dtype.kind in "fiu" and not ((array <= 0) | np.isinf(array)).any()
    if not sound or (not array.ndim and array.isnull()):
        raise CaseError(f"big_m for {name!r} must be positive and finite, not {value!r:.60}.")
    for dimension in array.dims:
        if dimension not in block.dims:
            raise CaseError(
                f"big_m for {name!r} has the dimension {dimension!r}, which that block lacks. "
                f"Give a number or a DataArray over {listing(block.dims) or 'no dimension'}."
            )
        labels, known = array.get_index(dimension), block.get_index(dimension)
        if len(unknown := labels.difference(known)) or labels.has_duplicates:
            faulty = unknown if len(unknown) else labels[labels.duplicated()]
            raise CaseError(
                f"big_m for {name!r} has unknown or repeated {dimension} {listing(faulty)}."
            )
        positions = labels.get_indexer(known)
        array = array.drop_vars(array.coords.keys() - set(array.dims)).isel({dimension: positions})
        array = array.where(xr.DataArray(positions >= 0, dims=[dimension]))
    return array.variable.set_dims(block.sizes).values
