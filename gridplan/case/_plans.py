"""Sets of plans, each as a mask of the states that are possible in each year."""

import numpy as np

from gridplan.case._inputs import Inputs, ever
from gridplan.case._states import line_states
from gridplan.solvers._arrays import Array


class Plans:
    """A plan is each line's state by year. A line that has an upgrade keeps at least as many.

    A state's ``shape`` is the largest state from which it differs in nothing but a finite
    capacity, in that year. More capacity in one shape only ever gives the market more room.
    """

    def __init__(self, inputs: Inputs) -> None:
        self.states = states = line_states(inputs)
        years, lines = inputs.size("year"), inputs.size("line")

        def yearly(values: Array) -> Array:
            return np.broadcast_to(values.max(axis=(0, 2)), (years, len(states.line)))

        self.costs, self.capacity = yearly(states.yearly_costs(inputs)), yearly(states.capacity)
        self.everything, self.unbuilt = (
            yearly(states.allowed),
            np.tile(np.arange(lines), (years, 1)),
        )
        odd = ever(np.isinf(states.capacity) | (states.capacity != states.capacity[:1]))
        forced = ever(inputs.least_flow > 0) | ever(inputs.line_availability < 0)
        self.sized = (
            states.switched[:lines] & ~forced & ~np.isin(np.arange(lines), states.line[odd])
        )
        self.shape = np.tile(np.arange(len(states.line)), (years, 1))
        kind = np.where(yearly(states.exists), np.nan_to_num(yearly(states.reactance)), np.inf)
        self.options, self._follows = {}, {}
        for line in np.unique(states.line[states.switched]).tolist():
            own = np.flatnonzero(states.line == line)
            own = np.r_[own[0], own[1:][np.argsort(self.capacity[-1, own[1:]], kind="stable")]]
            upgrade, count = states.upgrade[own], states.count[own]
            kept = (upgrade[:, None] == upgrade) & (count[:, None] <= count)
            self.options[line] = own
            self._follows[line] = np.where(kept | (upgrade < 0)[:, None], 0, np.inf)
            for year in range(years if self.sized[line] else 0):
                alike = kind[year, own, None] == kind[year, own]
                largest = np.where(alike, self.capacity[year, own], -1).argmax(axis=1)
                self.shape[year, own] = own[largest]
        # A row for each line's options, filled up with its last.
        width = max(map(len, self.options.values()), default=1)
        rows = [np.pad(own, (0, width - len(own)), "edge") for own in self.options.values()]
        self._table = np.array(rows, int).reshape(-1, width)

    def narrowed(self, possible: Array, line: int) -> Array | None:
        """Without the line's states that no plan passes through. None if no plan is left."""
        own, follows = self.options[line], self._follows[line] == 0
        mask = possible[:, own]
        for year in range(1, len(mask)):
            mask[year] &= follows[mask[year - 1]].any(axis=0)
        for year in range(len(mask) - 1, 0, -1):
            mask[year - 1] &= follows[:, mask[year]].any(axis=1)
        possible = possible.copy()
        possible[:, own] = mask
        return possible if mask.any(axis=1).all() else None

    def cheapest(self, possible: Array, costs: Array | None = None) -> Array:
        """By these costs of having each state in each year, or else by the true ones."""
        plan, costs = self.unbuilt.copy(), self.costs if costs is None else costs
        for line, own in self.options.items():
            left = possible[:, own].any(axis=0)
            own, follows = own[left], self._follows[line][np.ix_(left, left)]
            ahead = np.where(possible[:, own], costs[:, own], np.inf)
            for year in range(len(ahead) - 1, 0, -1):
                ahead[year - 1] += (follows + ahead[year]).min(axis=1)
            state = ahead[0].argmin()
            for year, onward in enumerate(ahead):
                state = (follows[state] + onward).argmin()
                plan[year, line] = own[state]
        return plan

    def extremes(self, possible: Array) -> tuple[Array, Array, Array]:
        """By year and line: the smallest state, the largest, and whether the shape is open."""
        least, most = self.unbuilt.copy(), self.unbuilt.copy()
        mixed, lines, own = np.zeros(least.shape, bool), list(self.options), self._table
        mask, capacity = possible[:, own], self.capacity[:, own].clip(max=1e300)
        rows = np.arange(len(own))
        least[:, lines] = own[rows, np.where(mask, capacity, np.inf).argmin(axis=2)]
        most[:, lines] = own[rows, np.where(mask, capacity, -1).argmax(axis=2)]
        shape = self.at(self.shape, most[:, lines])
        mixed[:, lines] = (mask & (self.shape[:, own] != shape[..., None])).any(axis=2)
        return least, most, mixed

    @staticmethod
    def at(values: Array, plan: Array) -> Array:
        """Of values by year and state, those of a plan."""
        return np.take_along_axis(values, plan, axis=1)
