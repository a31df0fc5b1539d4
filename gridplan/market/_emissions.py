"""Emissions and their caps."""

import numpy as np

from gridplan.case._inputs import Inputs
from gridplan.market._blocks import Blocks
from gridplan.market._terms import Polynomial, Terms


def add_emissions(blocks: Blocks, inputs: Inputs, injection: Terms) -> Polynomial:
    """Add the caps, and return expected discounted tonnes for a price to multiply."""
    tonnes = inputs.emission_weight * inputs.emission_rate * injection
    for name, axes, years, cap in (
        ("emission-cap", ("scenario", "year"), 1, inputs.emission_cap),
        ("emission-budget", ("scenario",), inputs.year_length, inputs.emission_budget),
    ):
        if np.isfinite(cap).any():
            total = (years * tonnes).summed_from(len(axes))
            padded = (*axes, *(None,) * (4 - len(axes)))
            blocks.constraints(name, padded, total, "<=", cap, np.isfinite(cap))
    return (inputs.probability * inputs.year_weight * tonnes).total()
