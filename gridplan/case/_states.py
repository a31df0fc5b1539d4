"""Every state in which a line can be: as it stands, or with so many of one upgrade."""

from dataclasses import dataclass

import numpy as np

from gridplan.case._inputs import Inputs
from gridplan.solvers._arrays import Array


@dataclass(frozen=True)
class LineStates:
    """Arrays over the states. The first ones are the lines as they stand, in order."""

    line: Array
    upgrade: Array  # -1 for a line as it stands
    count: Array
    capacity: Array
    reactance: Array
    exists: Array
    allowed: Array
    switched: Array  # whether its line has other states

    def names(self, inputs: Inputs) -> list[str]:
        upgrades, lines = inputs.index["upgrade"], inputs.index["line"]
        return [
            f"{lines[line]}" if upgrade < 0 else f"{lines[line]} + {count} x {upgrades[upgrade]}"
            for line, upgrade, count in zip(self.line, self.upgrade, self.count, strict=True)
        ]

    def sizes(self, inputs: Inputs) -> Array:
        """Each state's capacity, or 1 where that is a variable, which this then multiplies."""
        return np.where(inputs.line_extendable[self.line], 1.0, self.capacity)

    def susceptances(self, inputs: Inputs) -> Array:
        """Zero for a state that is controllable or not in service."""
        tied = inputs.line_active[..., self.line] & self.exists & ~inputs.controllable[self.line]
        return np.where(tied, 1 / np.where(tied, self.reactance, 1), 0)

    def reshaping(self, inputs: Inputs) -> Array:
        """A mask of the states that may change more than their line's capacity."""
        return np.append(inputs.upgrade_kind != "reconductor", False)[self.upgrade]

    def costs(self, inputs: Inputs) -> tuple[Array, Array]:
        """By year: the discounted cost of building each state then, and of having it then."""
        years = (1, inputs.size("year"), 1, len(self.line))
        once, annual = (
            self.count * np.append(cost, 0)[self.upgrade]
            for cost in (inputs.upgrade_cost, inputs.upgrade_annual_cost)
        )
        running = inputs.year_weight * inputs.line_active[..., self.line] * annual
        return np.broadcast_to(inputs.discount_factor * once, years), np.broadcast_to(
            running, years
        )

    def yearly_costs(self, inputs: Inputs) -> Array:
        """What a plan pays for each year in each state.

        What is built in a year is its state less last year's, so the one-off costs telescope.
        """
        once, running = self.costs(inputs)
        return running - np.diff(once, axis=1, append=0)


def line_states(inputs: Inputs) -> LineStates:
    lines, counts = np.arange(inputs.size("line")), inputs.upgrade_count.astype(int)
    upgrade = np.repeat(np.arange(len(counts)), counts)
    count = np.arange(len(upgrade)) - np.repeat(counts.cumsum() - counts, counts) + 1
    line = inputs.positions("line", inputs.upgrade_line)[upgrade]
    capacity, reactance = _upgraded(inputs, line, upgrade, count)
    too_early = inputs.years < inputs.upgrade_first_year[upgrade]
    line = np.r_[lines, line]
    return LineStates(
        line=line,
        upgrade=np.r_[np.full(len(lines), -1), upgrade],
        count=np.r_[np.zeros(len(lines), int), count],
        capacity=_joined(np.where(inputs.line_exists, inputs.line_capacity, 0), capacity),
        reactance=_joined(inputs.reactance, reactance),
        exists=_joined(inputs.line_exists, np.ones(len(upgrade), bool)),
        allowed=_joined(np.ones(len(lines), bool), ~too_early),
        switched=np.bincount(line, minlength=len(lines))[line] > 1,
    )


def _upgraded(inputs: Inputs, line: Array, upgrade: Array, count: Array) -> tuple[Array, Array]:
    """The capacity and reactance of each line as a whole."""
    own, own_x, exists = (
        values[..., line] for values in (inputs.line_capacity, inputs.reactance, inputs.line_exists)
    )
    new, new_x = inputs.upgrade_capacity[upgrade], inputs.upgrade_reactance[upgrade]
    new, new_x = np.where(np.isnan(new), own, new), np.where(np.isnan(new_x), own_x, new_x)
    # Parallel circuits share the flow by reactance, and the first one to fill limits them all.
    # With the same ratio of capacity to susceptance they fill together, and capacities add.
    ratio = np.nan_to_num(new_x / np.where(own_x == 0, np.nan, own_x), nan=1.0)
    shared = np.minimum(own * (1 + count / ratio), new * (ratio + count))
    parallel = np.where(inputs.controllable[line], own + count * new, shared)
    kind = inputs.upgrade_kind[upgrade]
    cases = [kind == "reconductor", (kind == "circuit") & exists]
    return (
        np.select(cases, [own + new, parallel], count * new),
        np.select(cases, [own_x, new_x / (ratio + count)], new_x / count),
    )


def _joined(first: Array, second: Array) -> Array:
    leading = np.broadcast_shapes(first.shape[:-1], second.shape[:-1], (1, 1, 1))
    parts = [np.broadcast_to(part, (*leading, part.shape[-1])) for part in (first, second)]
    return np.concatenate(parts, axis=-1)
