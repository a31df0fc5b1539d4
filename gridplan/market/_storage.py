"""Storage units and stores."""

import numpy as np

from gridplan.case._inputs import Inputs, share_of
from gridplan.market._assets import Supply, add_capacity
from gridplan.market._blocks import Blocks, each_period
from gridplan.market._terms import Terms
from gridplan.solvers._arrays import Array


def add_storage(blocks: Blocks, inputs: Inputs) -> Supply:
    axes, active, store = each_period("storage"), inputs.storage_active, inputs.energy_only
    size, investment = add_capacity(blocks, inputs, "storage")
    hours, inflow, duration = inputs.storage_hours, inputs.inflow, inputs.period_duration

    # A store has one signed variable, since free charging beside free discharging never settles.
    powered = active & ~store
    discharge = Terms.of(
        np.maximum(
            blocks.sized("discharge", axes, size, (0, inputs.discharge_limit), powered),
            blocks.variables("release", axes, -np.inf, np.inf, active & store),
        )
    )
    charge = Terms.of(blocks.sized("charge", axes, size, (0, inputs.charge_limit), powered))
    spill = Terms.of(blocks.variables("spill", axes, 0, inflow, active & (inflow > 0)))
    shares = (share_of(hours, inputs.level_min), share_of(hours, inputs.level_max))
    levels = blocks.sized("level", axes, size, shares, active, (inputs.level_setpoint,) * 2)
    level, before = Terms.of(levels), _previous(levels, inputs)

    kept = (1 - inputs.standing_loss) ** duration * Terms.of(before)
    stored = inputs.charge_efficiency * charge - 1 / inputs.discharge_efficiency * discharge - spill
    gain = duration * inflow + np.where(before < 0, inputs.initial_level, 0)
    blocks.constraints("level-balance", axes, level - kept - duration * stored, "=", gain, active)
    injection, setpoint = discharge - charge, inputs.storage_setpoint
    blocks.constraints(
        "storage-setpoint", axes, injection, "=", setpoint, active & ~np.isnan(setpoint)
    )

    running = inputs.discharge_cost * discharge + inputs.holding_cost * level
    operation = (inputs.weight * (running + inputs.spill_cost * spill)).total()
    curved = discharge.squares(inputs.weight * inputs.discharge_quadratic_cost)
    return Supply(injection, investment + operation + curved)


def _previous(levels: Array, inputs: Inputs) -> Array:
    """The label of the level that each period starts from, or -1 for the initial level."""
    scenarios, years, periods, count = levels.shape
    flat = levels.reshape(scenarios, years * periods, count)
    block = np.tile(inputs.block_start.ravel(), years).cumsum()
    before = np.full_like(flat, -1)
    for k, (cyclic, carry_over) in enumerate(zip(inputs.cyclic, inputs.carry_over, strict=True)):
        steps = np.flatnonzero(flat[0, :, k] >= 0)
        breaks = np.flatnonzero(np.diff(block[steps])) + 1
        for run in [steps] if carry_over else np.split(steps, breaks):
            before[:, run[1:], k] = flat[:, run[:-1], k]
            if cyclic:
                before[:, run[:1], k] = flat[:, run[-1:], k]
    return before.reshape(levels.shape)
