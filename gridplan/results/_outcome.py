"""What the market did, as plain arrays."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from gridplan.case._inputs import Inputs, ever, share_of
from gridplan.case._tariffs import Charges
from gridplan.results._local import LocalOutcome
from gridplan.solvers._arrays import Array


@dataclass(frozen=True)
class Outcome:
    """``inputs`` is the case as built. ``capacity`` is NaN for assets that are not extendable."""

    inputs: Inputs
    price: Array
    dispatch: Array
    flow: Array
    unserved: Array
    discharge: Array
    charge: Array
    level: Array
    spill: Array
    capacity: Mapping[str, Array]
    permit_price: Array | None
    charges: Charges | None
    local: LocalOutcome | None = None

    @property
    def curtailed(self) -> Array:
        """What uncertain units, and those with a curtailment cost, could give and do not."""
        inputs = self.inputs
        size = np.where(inputs.uncertain | ever(inputs.curtailment_cost), self.installed("unit"), 0)
        return np.where(size > 0, share_of(size, inputs.availability) - self.dispatch, 0)

    def installed(self, kind: str) -> Array:
        """Each asset's capacity in service."""
        inputs = self.inputs
        capacity = np.where(
            inputs[f"{kind}_extendable"], self.capacity[kind], inputs[f"{kind}_capacity"]
        )
        return np.where(inputs.in_service(kind), capacity, 0.0)
