"""The feeders of a case as trees, the rules that they keep, and what their markets are offered."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.cluster.hierarchy import DisjointSet
from scipy.sparse.linalg import splu

from gridplan._errors import CaseError, listing
from gridplan.case._faults import references, rule, unused
from gridplan.case._inputs import Inputs, share_of, summed
from gridplan.solvers._arrays import Array, picking

REVISIONS = {
    "marginal_cost": "revised_cost",
    "bid": "revised_bid",
    "availability": "revised_availability",
    "min_output": "revised_min_output",
    "local_node_load": "revised_load",
}


class Feeders:
    """Positions of local nodes and of feeders. A unit that is on no feeder has -1 for both."""

    def __init__(self, inputs: Inputs) -> None:
        self._inputs = inputs
        self.start, self.end, self.root, self.seat = (
            inputs.positions("local_node", inputs[name])
            for name in (
                "local_line_from_node",
                "local_line_to_node",
                "feeder_root",
                "unit_local_node",
            )
        )
        self.of_node = inputs.positions("feeder", inputs.local_node_feeder)
        self.of_line, self.of_unit = (
            self.of_node[self.start],
            np.append(self.of_node, -1)[self.seat],
        )
        self.is_root = np.isin(np.arange(len(self.of_node)), self.root)

    @cached_property
    def impedance(self) -> Array:
        """Complex, in p.u. on 1 MVA."""
        inputs = self._inputs
        ohms = inputs.local_line_resistance + 1j * inputs.local_line_reactance
        return ohms / inputs.feeder_voltage[self.of_line] ** 2

    @cached_property
    def incidence(self) -> sp.csr_array:
        """By local node and line: 1 where it ends, and -1 where it starts."""
        nodes = len(self.of_node)
        return sp.csr_array((picking(self.end, nodes) - picking(self.start, nodes)).T)

    def flows(self, taken: Array) -> Array:
        """By line, what carries these amounts from the roots to the local nodes."""
        return self._solved(taken[..., ~self.is_root], "N")

    def rises(self, steps: Array) -> Array:
        """By local node, the sum of the lines' steps on the way from the root."""
        total = np.zeros((*steps.shape[:-1], len(self.of_node)), steps.dtype)
        total[..., ~self.is_root] = self._solved(steps, "T")
        return total

    def _solved(self, values: Array, transposed: str) -> Array:
        if not values.size:
            return values
        columns = values.reshape(-1, values.shape[-1]).T.astype(complex)
        solved = self._factors.solve(columns, transposed).T.reshape(values.shape)
        return solved if np.iscomplexobj(values) else solved.real

    @cached_property
    def _factors(self) -> sp.linalg.SuperLU:
        return splu(sp.csc_array(self.incidence[~self.is_root], dtype=complex))

    @cached_property
    def sizes(self) -> Array:
        """By local node, about how many MVA it gives or takes."""
        inputs = self._inputs
        units = np.nan_to_num(share_of(inputs.unit_capacity, inputs.availability), posinf=0)
        units = np.abs(units) + np.maximum(np.abs(inputs.reactive_min), np.abs(inputs.reactive_max))
        fixed = np.abs(inputs.local_node_load) + np.abs(inputs.reactive_load)
        return fixed + summed(units, self.seat, len(self.of_node))


def revised(inputs: Inputs) -> Inputs:
    """The case as the local markets see it: their own units alone, at the revised bids."""
    values = {
        name: np.where(np.isnan(inputs[new]), inputs[name], inputs[new])
        for name, new in REVISIONS.items()
    }
    local = inputs.unit_local_node != ""
    return inputs.replaced(unit_active=inputs.unit_active & local, **values)


def refuse_feeders(inputs: Inputs, what: str, reason: str) -> None:
    if inputs.size("feeder"):
        raise CaseError(f"{what} does not go with feeders: {reason}. Leave one or the other out.")


def feeder_faults(inputs: Inputs) -> Iterator[str]:
    local = inputs.unit_local_node != ""
    only = "reactive_min reactive_max revised_cost revised_bid revised_availability"
    yield from unused(inputs, f"{only} revised_min_output", ~local, "a unit that is on no feeder")
    unknown = [
        *references(inputs, "feeder_node", "node"),
        *references(inputs, "local_node_feeder", "feeder"),
        *references(inputs, "unit_local_node", "local_node", local),
    ]
    for name in ("feeder_root", "local_line_from_node", "local_line_to_node"):
        unknown += references(inputs, name, "local_node")
    yield from unknown
    if inputs.size("feeder") and not unknown:
        feeders = Feeders(inputs)
        yield from _topology(inputs, feeders)
        yield from _members(inputs, feeders)
        yield from _limits(inputs, feeders)


def _topology(inputs: Inputs, feeders: Feeders) -> Iterator[str]:
    names, nodes, lines = (inputs.index[name] for name in ("feeder", "local_node", "local_line"))
    stray = feeders.of_node[feeders.root] != np.arange(len(names))
    yield from rule(inputs, "feeder", stray, "feeder_root is on another feeder", "Name its own.")
    across = feeders.of_node[feeders.end] != feeders.of_line
    yield from rule(inputs, "local_line", across, "A line joins two feeders", "Remove it.")
    joined = DisjointSet(range(len(nodes)))
    closing = np.array(
        [not joined.merge(*ends) for ends in zip(feeders.start, feeders.end, strict=True)], bool
    )
    cut_off = np.array(
        [not joined.connected(*pair) for pair in enumerate(feeders.root[feeders.of_node])]
    )
    for k, name in enumerate(names):
        if (loops := closing & (feeders.of_line == k)).any():
            yield (
                f"Feeder {str(name)!r} is meshed: line {listing(lines[loops])} closes a loop. "
                "Leave out the lines that are normally open, and merge parallel ones."
            )
        if (apart := cut_off & (feeders.of_node == k)).any():
            yield (
                f"Feeder {str(name)!r} is disconnected: no line leads from its root "
                f"{str(nodes[feeders.root[k]])!r} to {listing(nodes[apart])}. Add one."
            )


def _members(inputs: Inputs, feeders: Feeders) -> Iterator[str]:
    local, consumer = feeders.seat >= 0, inputs.consumer
    elsewhere = local & (inputs.unit_node != inputs.feeder_node[feeders.of_unit])
    fault = "unit_node is not the node of the unit's feeder"
    yield from rule(inputs, "unit", elsewhere, fault, "Move the feeder and its units together.")
    # A local market takes prices, and clears one period at a time.
    yield from unused(
        inputs, "no_load_cost ramp_up ramp_down unit_extendable unit_firm", local, "a feeder's unit"
    )
    yield from unused(inputs, "revised_cost", consumer, "a consumer (a unit with a bid)")
    yield from unused(inputs, "revised_bid", ~consumer, "a generator (a unit without a bid)")
    capped = np.isfinite(inputs.emission_cap).any() or np.isfinite(inputs.emission_budget).any()
    yield from unused(inputs, "emission_rate", local & capped, "a feeder's unit under a cap")


def _limits(inputs: Inputs, feeders: Feeders) -> Iterator[str]:
    later = revised(inputs)
    given = ~np.isnan(inputs.revised_min_output) | ~np.isnan(inputs.revised_availability)
    high = np.isfinite(inputs.voltage_max) & (inputs.voltage_max > 2)
    yield from rule(inputs, "local_node", high, "voltage_max is above 2", "Give it in p.u.")
    held = inputs.root_voltage[..., feeders.of_node]
    outside = feeders.is_root & ((held < inputs.voltage_min) | (held > inputs.voltage_max))
    for owner, broken, fault in (
        ("unit", inputs.reactive_min > inputs.reactive_max, "reactive_min is above reactive_max"),
        (
            "unit",
            given & (later.min_output > later.availability),
            "As revised, min_output is above availability",
        ),
        ("local_node", inputs.voltage_min > inputs.voltage_max, "voltage_min is above voltage_max"),
        ("local_node", outside, "root_voltage is outside the root's voltage limits"),
        (
            "feeder",
            inputs.import_limit < -inputs.export_limit,
            "import_limit and export_limit leave no room",
        ),
    ):
        yield from rule(inputs, owner, broken, fault, "Mend one of them.")
