"""How hard the errors press on each line limit, in the topologies that the upgrades allow."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from gridplan.case._error_flows import ErrorFlows, Grid
from gridplan.case._inputs import Inputs, share_of
from gridplan.case._states import LineStates
from gridplan.solvers._arrays import Array

# A line's lower limit, and its upper one.
SIDES = np.array([-1.0, 1.0]).reshape(2, 1, 1, 1, 1, 1)
_LINES_AT_ONCE = 512


@dataclass(frozen=True)
class Topologies:
    """States of a line that pass the errors alike are of one ``variant``, and so share topologies.

    ``susceptance`` is by year and state, and ``limited`` masks the states that have a limit.
    """

    states: LineStates
    susceptance: Array
    limited: Array
    variant: Array

    @classmethod
    def of(cls, inputs: Inputs, states: LineStates) -> "Topologies":
        line, susceptance = states.line, states.susceptances(inputs)
        limit = share_of(states.sizes(inputs), inputs.line_availability[..., line])
        limited = (susceptance != 0) & np.isfinite(limit)
        parts = [part.reshape(math.prod(part.shape[:3]), -1) for part in (susceptance, limited)]
        keys = np.vstack([line, *parts]).T
        _, first, variant = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        return cls(states, susceptance, limited, first[variant.ravel()])

    @property
    def options(self) -> list[Array]:
        """For each line, the first state of each of its variants."""
        variants = np.unique(self.variant)
        variants = variants[np.argsort(self.states.line[variants], kind="stable")]
        return np.split(variants, np.flatnonzero(np.diff(self.states.line[variants])) + 1)

    @property
    def count(self) -> int:
        return math.prod(map(len, self.options))

    @property
    def always_limited(self) -> Array:
        """A mask of the lines that have a limit in all their states."""
        always = self.limited[..., self.states.upgrade < 0]
        np.logical_and.at(always.T, self.states.line, self.limited.T)
        return always

    def listed(self) -> Array:
        """A row for each topology, with each line's variant. The first is the grid as it stands."""
        return np.array(list(itertools.product(*self.options)))

    def pressures(self, flows: ErrorFlows, listed: Array) -> Array:
        """By (topology, side, sample, scenario, year, period, line). NaN is no limit."""
        errors = [SIDES * flows.on(self.susceptance[..., states]) for states in listed]
        limited = np.moveaxis(self.limited[..., listed], 3, 0)
        return np.where(limited[:, None, None], errors, np.nan)

    def least_pressures(self, inputs: Inputs, flows: ErrorFlows) -> Array:
        """As one topology: what the errors press at least, in any. NaN where that is not known."""
        line, lines = self.states.line, inputs.size("line")
        allowed = np.where(self.states.allowed, self.susceptance, self.susceptance[..., line])
        ends = np.array([allowed[..., :lines]] * 2)
        np.minimum.at(ends[0].T, line, allowed.T)
        np.maximum.at(ends[1].T, line, allowed.T)
        years = [
            _least(inputs, flows, ends[:, 0, min(year, ends.shape[2] - 1), 0], year)
            for year in range(flows.years(ends[0]))
        ]
        return np.where(self.always_limited, np.stack(years, axis=3), np.nan)[None]


def _least(inputs: Inputs, flows: ErrorFlows, susceptance: Array, year: int) -> Array:
    """For lines anywhere between two susceptances.

    The matrix X that turns injections p into angles lies between the strongest grid's and the
    weakest's, in the order of semidefinite matrices. With D their difference, an angle difference
    d'Xp is therefore within sqrt(d'Dd p'Dp) / 2 of the mean of the two.
    """
    weak, strong = (Grid(inputs, values) for values in susceptance)
    injection = flows.balanced(weak, year)
    if (susceptance < 0).any() or weak.island.max() != strong.island.max():
        return np.full((2, *injection.shape[:-1], susceptance.shape[1]), np.nan)

    def energy(p: Array) -> Array:
        return ((weak.angles(p) - strong.angles(p)) * p).sum(axis=-1).clip(min=0)

    starts = range(0, susceptance.shape[1], _LINES_AT_ONCE)
    own = np.concatenate([energy(weak.incidence[k : k + _LINES_AT_ONCE].toarray()) for k in starts])
    centre = weak.across(weak.angles(injection) + strong.angles(injection)) / 2
    least = SIDES[..., 0] * centre - np.sqrt(energy(injection)[..., None] * own) / 2
    return np.minimum(susceptance[0] * least, susceptance[1] * least)
