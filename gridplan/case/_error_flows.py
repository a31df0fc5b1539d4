"""How forecast errors spread over the lines, as numbers: DC shift factors times the errors."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from gridplan._errors import CaseError, listing, suggestion
from gridplan.case._faults import place
from gridplan.case._inputs import Inputs
from gridplan.case._states import line_states
from gridplan.solvers._arrays import Array


def slack_nodes(slack: Any) -> str | tuple[str, ...] | None:
    """As text, which is how names are compared."""
    if slack is None or np.isscalar(slack):
        return slack if slack is None else str(slack)
    if np.ndim(np.asarray(slack, object)) != 1:
        raise CaseError(f"slack must be a node or a list of nodes, not {slack!r:.60}.")
    return tuple(map(str, np.asarray(slack, object)))


class Grid:
    """The lines of one year that have a susceptance, with each island held at one of its nodes."""

    def __init__(self, inputs: Inputs, susceptance: Array) -> None:
        lines, nodes = np.flatnonzero(susceptance), inputs.size("node")
        ends = inputs.nodes("from_node"), inputs.nodes("to_node")
        every, ones = np.arange(len(susceptance)), np.ones(len(susceptance))
        entries = np.r_[ones, -ones], (np.r_[every, every], np.r_[ends])
        self.incidence = sp.csr_array(entries, shape=(len(every), nodes))
        links = sp.csr_array((ones[lines], (ends[0][lines], ends[1][lines])), (nodes, nodes))
        self.susceptance, self.island = susceptance, connected_components(links, directed=False)[1]
        self._free = np.setdiff1d(np.arange(nodes), np.unique(self.island, return_index=True)[1])
        free = self.incidence[:, self._free]
        try:
            self._factors = splu(sp.csc_array(free.T @ sp.diags_array(susceptance) @ free))
        except RuntimeError:
            raise CaseError(
                "The reactances around a loop cancel, so the flows of forecast errors are not "
                "defined. Check the negative ones."
            ) from None

    def angles(self, injection: Array) -> Array:
        """For balanced injections, with the nodes on the last axis."""
        flat = injection.reshape(-1, len(self.island))
        angles = np.zeros(flat.shape)
        angles[:, self._free] = self._factors.solve(flat[:, self._free].T).T
        return angles.reshape(injection.shape)

    def across(self, angles: Array) -> Array:
        """The differences over all lines."""
        flat = angles.reshape(-1, len(self.island)) @ self.incidence.T
        return flat.reshape(*angles.shape[:-1], -1)


class ErrorFlows:
    """A case's errors by node, and the nodes that absorb them."""

    def __init__(self, inputs: Inputs, slack: str | Sequence[str] | None) -> None:
        self._inputs, self._slack = inputs, _slack_positions(inputs, slack)
        sized = inputs.unit_extendable | (inputs.unit_capacity > 0)
        available = inputs.unit_active & sized & (inputs.availability > 0)
        self._errors = inputs.by_node("unit", np.nan_to_num(inputs.forecast_error) * available)
        self._load = inputs.load.clip(min=0) + inputs.by_node("unit", inputs.demand)

    def on(self, susceptance: Array) -> Array:
        """The flows by (sample, scenario, year, period, line). Axes that do not vary stay short."""
        flows = []
        for year in range(self.years(susceptance)):
            grid = Grid(self._inputs, susceptance[0, min(year, susceptance.shape[1] - 1), 0])
            flows.append(grid.susceptance * grid.across(grid.angles(self.balanced(grid, year))))
        return np.stack(flows, axis=2)

    def years(self, susceptance: Array) -> int:
        return max(values.shape[-3] for values in (susceptance, self._errors, self._load))

    def balanced(self, grid: Grid, year: int) -> Array:
        """One year's errors less what each node absorbs, by (sample, scenario, period, node)."""
        errors, load = (
            v[..., min(year, v.shape[-3] - 1), :, :] for v in (self._errors, self._load)
        )
        nodes = np.arange(len(grid.island))
        members = sp.csr_array((np.ones(len(nodes)), (nodes, grid.island)))

        def in_island(values: Array) -> Array:
            return (values.reshape(-1, len(nodes)) @ members)[:, grid.island].reshape(values.shape)

        # Where new lines join islands, the slack node that was named first takes over.
        first = self._slack[np.unique(grid.island[self._slack], return_index=True)[1]]
        share = np.where(np.isin(grid.island, grid.island[first]), np.isin(nodes, first), load)
        if np.isinf(share).any():
            where = place(self._inputs, "unit", np.isinf(self._inputs.demand))
            raise CaseError(
                f"Demand is unlimited{where}, so errors cannot be spread over the load. "
                "Give the unit a capacity, or name a slack node."
            )
        share = np.where(in_island(share) > 0, share, 1.0)
        return errors - share / in_island(share) * in_island(errors)


def require_one_slack_each(inputs: Inputs, slack: str | Sequence[str] | None) -> None:
    """On the grid as it stands. Upgrades may join islands later."""
    nodes = _slack_positions(inputs, slack)
    for year in np.unique(susceptances(inputs)[0, :, 0], axis=0) if len(nodes) > 1 else ():
        island = Grid(inputs, year).island[nodes]
        if (shared := np.bincount(island)[island] > 1).any():
            names = listing(inputs.index["node"][nodes[shared]])
            raise CaseError(f"The slack nodes {names} are in one island. Name one per island.")


def _slack_positions(inputs: Inputs, slack: str | Sequence[str] | None) -> Array:
    names = np.array([slack] if isinstance(slack, str) else slack or [], object)
    nodes = inputs.positions("node", names)
    for name in names[nodes < 0]:
        mend = suggestion(name, inputs.index["node"])
        raise CaseError(f"slack names the unknown node {name!r}. {mend}")
    return nodes


def susceptances(inputs: Inputs) -> Array:
    """By year and line, and zero for one that is controllable or not in service."""
    return line_states(inputs.without_upgrades()).susceptances(inputs)
