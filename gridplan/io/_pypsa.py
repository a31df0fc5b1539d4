"""Working with PyPSA without side effects, and reading its components as arrays."""

import copy
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from gridplan._errors import CaseError, listing
from gridplan.case._inputs import ever
from gridplan.solvers._arrays import Array


@contextmanager
def quiet_pypsa() -> Iterator[Any]:
    """Import PyPSA, and keep it from logging, from going online and from setting up logging."""
    root, own = logging.getLogger(), logging.getLogger("pypsa")
    levels, handlers = (root.level, own.level), list(root.handlers)
    own.setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            import pypsa

            with pypsa.option_context("general.allow_network_requests", False):
                yield pypsa
    finally:
        root.setLevel(levels[0])
        own.setLevel(levels[1])
        root.handlers[:] = handlers


def private_copy(network: Any) -> Any:
    """A deep copy without the solved model, which cannot be copied."""
    model = getattr(network, "_model", None)
    return copy.deepcopy(network, {} if model is None else {id(model): None})


class Component:
    """One type of component. Arrays have the axes (scenario, year, period, name)."""

    def __init__(self, network: Any, name: str) -> None:
        self.type, self._network, self.raw = name, network, network.components[name]
        index = self.raw.static.index
        if index.has_duplicates:
            repeated = listing(index[index.duplicated()].get_level_values(-1))
            raise CaseError(f"Duplicate {name} name {repeated}. Give each its own name.")
        self.names = index.unique(level=-1)
        self._scenarios = len(network.scenarios) if network.has_scenarios else 1
        self._keys = self.names
        for attribute, kind in self.raw.defaults.typ[self.raw.defaults.status != "Output"].items():
            if kind in (float, bool) and attribute in self.raw.static:
                self._require_type(attribute, kind)
        if network.has_scenarios and len(index):
            self._keys = pd.MultiIndex.from_product([network.scenarios, self.names])
            if len(missing := self._keys.difference(index)):
                raise CaseError(f"{name} {missing[0][1]!r} is missing from a scenario. Add it.")

    def arranged(self, column: pd.Series) -> Array:
        values = column.reindex(self._keys).to_numpy() if len(self.names) else np.empty(0)
        return values.reshape(self._scenarios, 1, 1, len(self.names))

    def __getitem__(self, attribute: str) -> Array:
        """An attribute's series where it has one, and its static value elsewhere."""
        values = self.arranged(self.raw.static[attribute])
        series = self.raw.dynamic.get(attribute)
        if series is not None and not series.empty:
            values = self._overlaid(attribute, values, series)
        if values.dtype.kind == "f" and pd.notna(self.raw.defaults.at[attribute, "default"]):
            if "active" in self.raw.static:
                unused = np.isnan(values) & ~self.shared("active").astype(bool)
                values = np.where(unused, self.raw.defaults.at[attribute, "default"], values)
            self._require_numbers(attribute, values)
        return values

    def shared(self, attribute: str) -> Array:
        """An attribute that must be the same in every scenario, by name."""
        values = self.arranged(self.raw.static[attribute])
        differs = ever((values != values[0]) & pd.notna(values))
        if differs.any():
            raise CaseError(
                f"{self.type} {listing(self.names[differs])} has a different {attribute} in "
                "different scenarios, which is not supported. Make it the same in all."
            )
        return values[0, 0, 0]

    def _overlaid(self, attribute: str, static: Array, series: pd.DataFrame) -> Array:
        columns, snapshots = self._keys.get_indexer(series.columns), self._network.snapshots
        if (columns < 0).any() or series.columns.has_duplicates:
            stray = series.columns[(columns < 0) | series.columns.duplicated()]
            raise CaseError(
                f"The {attribute} series has a column {listing(stray.get_level_values(-1))} that "
                f"is repeated or is no {self.type}'s name. Rename or remove it."
            )
        values = np.tile(static.ravel().astype(float), (len(snapshots), 1))
        values[:, columns] = series.reindex(snapshots).to_numpy(float)
        years = len(self._network.periods) or 1
        return values.reshape(years, -1, self._scenarios, len(self.names)).transpose(2, 0, 1, 3)

    def _require_type(self, attribute: str, kind: type) -> None:
        """Editing a table by hand easily leaves text or blanks in a column."""
        column = self.raw.static[attribute]
        if column.dtype == kind:
            return
        numbers = pd.to_numeric(column, errors="coerce").astype(float)
        bad = ~numbers.isin((0, 1)) if kind is bool else numbers.isna() & column.notna()
        if bad.any():
            wanted = "True or False" if kind is bool else "a number"
            raise CaseError(
                f"{attribute} of {self.type} {listing(column.index[bad].get_level_values(-1))} is "
                f"{column[bad].iloc[0]!r}. Make it {wanted}."
            )
        self.raw.static[attribute] = numbers.astype(kind)

    def _require_numbers(self, attribute: str, values: Array) -> None:
        if np.isnan(values).any():
            _, year, period, name = np.argwhere(np.isnan(values))[0]
            snapshot = self._network.snapshots[year * values.shape[2] + period]
            when = f" at snapshot {snapshot}" if values[0, ..., 0].size > 1 else ""
            raise CaseError(
                f"{attribute} of {self.type} {self.names[name]!r} is NaN{when}. "
                "Fill in the missing value."
            )
