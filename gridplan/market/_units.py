"""Generators and price-sensitive consumers."""

import numpy as np

from gridplan.case._inputs import Inputs
from gridplan.market._assets import Supply, add_capacity, add_ramps
from gridplan.market._blocks import Blocks, Size, each_period
from gridplan.market._terms import Polynomial, Terms


def add_units(blocks: Blocks, inputs: Inputs) -> Supply:
    """A consumer injects minus its consumption, so one cost formula serves both kinds."""
    axes = each_period("unit")
    size, investment = add_capacity(blocks, inputs, "unit")
    output = Terms.of(
        blocks.sized(
            "output",
            axes,
            size,
            shares=(inputs.min_output, inputs.availability),
            mask=inputs.unit_active,
            within=(inputs.unit_setpoint, inputs.unit_setpoint),
        )
    )
    add_ramps(
        blocks,
        inputs,
        "ramp",
        axes,
        output,
        size,
        (inputs.ramp_down, inputs.ramp_up),
        inputs.ramp_cyclic,
    )

    injection = inputs.sign * output
    slope = np.where(inputs.consumer, inputs.bid, inputs.marginal_cost)
    curvature = inputs.quadratic_cost + inputs.demand_slope / 2
    operation = (inputs.weight * slope * injection).total()
    # As a fixed variable, this cost splits by scenario and year like all others.
    costly = (inputs.no_load_cost != 0) & inputs.unit_active
    serving = Terms.of(blocks.variables("in_service", axes, 1, 1, costly))
    operation += (inputs.weight * inputs.no_load_cost * serving).total()
    operation += _add_curtailment(blocks, inputs, output, size)
    return Supply(injection, investment + operation + injection.squares(inputs.weight * curvature))


def _add_curtailment(blocks: Blocks, inputs: Inputs, output: Terms, size: Size) -> Polynomial:
    """The cost of what is available and not used."""
    axes, costly = each_period("unit"), (inputs.curtailment_cost > 0) & inputs.unit_active
    if not costly.any():
        return Polynomial()
    curtailed = Terms.of(blocks.variables("curtailed", axes, -np.inf, np.inf, costly))
    available = np.where(costly, size.times(inputs.availability), 0)
    whole = output + curtailed - available * Terms.of(size.labels)
    blocks.constraints("curtailment", axes, whole, "=", available * (size.labels < 0), costly)
    return (inputs.weight * inputs.curtailment_cost * curtailed).total()
