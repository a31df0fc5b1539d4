"""What the market did, as plain arrays."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from gridplan.case._inputs import Inputs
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

    def installed(self, kind: str) -> Array:
        """Each asset's capacity in service."""
        inputs = self.inputs
        capacity = np.where(
            inputs[f"{kind}_extendable"], self.capacity[kind], inputs[f"{kind}_capacity"]
        )
        return np.where(inputs.in_service(kind), capacity, 0.0)
