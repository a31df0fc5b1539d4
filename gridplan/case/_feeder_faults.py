"""The rules that feeders keep."""

from collections.abc import Iterator

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from gridplan._errors import listing
from gridplan.case._faults import references, rule, unused
from gridplan.case._feeders import Feeders, revised
from gridplan.case._inputs import Inputs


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
    yield from unused(inputs, "emission_rate", local & inputs.capped, "a feeder's unit under a cap")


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
