"""A limit on the expected hours of lost load."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gridplan._errors import CaseError, listing, require_amount
from gridplan.case._inputs import Inputs
from gridplan.case._labels import positions
from gridplan.solvers._arrays import Array

# In MW: what a solver's tolerance may leave unserved, which is no loss.
ROUNDING = 1e-6


@dataclass(frozen=True)
class Standard:
    """In every year, the hours at the nodes that a row of ``members`` masks are within its limit.

    An hour counts where more than ``threshold`` MWh are unserved in its period.
    """

    members: Array
    limits: Array
    threshold: float

    @classmethod
    def read(cls, inputs: Inputs, lole: Any, threshold: float) -> "Standard":
        require_amount("threshold", threshold)
        if isinstance(lole, xr.DataArray):
            lole = (
                lole.to_series()
                if lole.dims == ("node",)
                else lole.item()
                if not lole.ndim
                else lole
            )
        if not isinstance(lole, Mapping | pd.Series):
            require_amount("lole", lole, finite=False)
            return cls(np.ones((1, inputs.size("node")), bool), np.array([float(lole)]), threshold)
        limits = pd.Series(lole, dtype=object)
        for node, limit in limits.items():
            require_amount(f"lole at node {str(node)!r}", limit, finite=False)
        if limits.empty:
            raise CaseError("lole names no node. Give a number, or a limit for some nodes.")
        places = positions(limits.index, len(limits), inputs, "node", "lole")
        members = places == np.arange(len(limits))[:, None]
        return cls(members, limits.to_numpy(float), threshold)

    def plain(self, inputs: Inputs) -> float | dict[str, float]:
        """As it was given."""
        if self.members.all():
            return float(self.limits[0])
        nodes = inputs.index["node"][self.members.argmax(axis=1)].astype(str)
        return dict(zip(nodes, self.limits.tolist(), strict=True))

    def most(self, inputs: Inputs) -> Array:
        """The MW that may go unserved in a period without its counting."""
        return np.broadcast_to(self.threshold / inputs.period_duration, inputs.shape("node"))

    def hours(self, inputs: Inputs, unserved: Array) -> Array:
        """By year and node."""
        lost = unserved > self.most(inputs) + ROUNDING
        return (inputs.probability * inputs.period_weight * lost).sum(axis=(0, 2))

    def excess(self, hours: Array) -> Array:
        """By year and limit, for hours by year and node. It is above zero where one is broken."""
        return self.totals(hours) - self.limits * (1 + 1e-9) - 1e-12

    def totals(self, hours: Array) -> Array:
        return hours.reshape(-1, self.members.shape[1]) @ self.members.T

    def holds(self, hours: Array) -> bool:
        return bool((self.excess(hours) <= 0).all())

    def breaches(self, inputs: Inputs, hours: Array) -> str:
        """The nodes that lose load under a broken limit, the worst first."""
        hours = hours.reshape(-1, self.members.shape[1])
        worst = np.where((self.excess(hours) > 0) @ self.members, hours, 0).max(axis=0)
        order = np.argsort(-worst, kind="stable")[: np.count_nonzero(worst)]
        amounts = ", ".join(f"{value:.4g}" for value in worst[order[:6]])
        return f"node {listing(inputs.index['node'][order])} ({amounts} hours a year)"
