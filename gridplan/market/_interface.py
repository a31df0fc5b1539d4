"""A feeder in the wholesale market, where its bids count as if they stood at its node.

After Xia, Savelli and Morstyn (2025), equations (C.1b) to (C.1e).
"""

from dataclasses import dataclass

import numpy as np

from gridplan.case._feeders import Feeders
from gridplan.case._inputs import Inputs, summed
from gridplan.market._blocks import Blocks, each_period
from gridplan.market._terms import Terms
from gridplan.solvers._arrays import Array

_AXES = each_period("feeder")


@dataclass(frozen=True)
class Band:
    """The nominations that each local market meets. It goes no further than ``price`` makes it.

    A local market maximises a concave value of its import, less the price times the distance to the
    nomination. So it takes the nomination if that is in the band, and else the band's nearer end.
    """

    lower: Array
    upper: Array
    price: float

    def imbalance(self, nomination: Array) -> Array:
        return np.maximum(self.lower - nomination, nomination - self.upper).clip(min=0)

    def of_years(self, picked: Array) -> "Band":
        return Band(self.lower[:, picked], self.upper[:, picked], self.price)


def nomination_range(inputs: Inputs) -> Array:
    """The least and the most that each feeder's bids and limits allow."""
    ends = [
        summed(end, Feeders(inputs).of_unit, inputs.size("feeder"))
        for end in inputs.injection_range[::-1]
    ]
    ends = [
        (inputs.feeder_load - end).clip(-inputs.export_limit, inputs.import_limit) for end in ends
    ]
    return np.array([np.broadcast_to(end, inputs.shape("feeder")) for end in ends])


def add_nominations(blocks: Blocks, inputs: Inputs, injection: Terms) -> Terms:
    """What each feeder is to take from its node, within its limits."""
    nomination = Terms.of(blocks.variables("nomination", _AXES, -np.inf, np.inf, np.array(True)))
    if inputs.size("feeder"):
        own = injection.grouped(Feeders(inputs).of_unit, inputs.size("feeder"))
        blocks.constraints("nomination-sum", _AXES, nomination + own, "=", inputs.feeder_load)
        add_interface_limits(blocks, inputs, nomination)
    return nomination


def add_interface_limits(blocks: Blocks, inputs: Inputs, taken: Terms) -> None:
    limits = -inputs.export_limit, inputs.import_limit
    blocks.limits("interface-limit", _AXES, taken, *limits, np.array(-1), True)


def add_imbalance(blocks: Blocks, inputs: Inputs, nomination: Terms, band: Band) -> Terms:
    """At least each feeder's imbalance. It is nothing to the wholesale market itself."""
    # A variable that costs nothing needs a limit, or an interior-point solver drifts away with it.
    with np.errstate(invalid="ignore"):
        most = np.nan_to_num(
            band.imbalance(nomination_range(inputs)).max(axis=0) + 1, nan=np.inf, posinf=np.inf
        )
    imbalance = Terms.of(blocks.variables("imbalance", _AXES, 0, most, np.array(True)))
    sides = Terms.stacked([imbalance + nomination, imbalance - nomination])
    limits = np.array([band.lower, -band.upper])
    blocks.constraints("imbalance-band", ("side", *_AXES), sides, ">=", limits, np.isfinite(limits))
    return imbalance
