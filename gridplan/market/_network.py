"""DC power flow and controllable lines.

Each state of a line has its own flow, which is zero unless the state is chosen. For one line that
is the convex hull of its states, and a line without upgrades is simply a line with one state.
Reconductoring changes only the limit, so its states share a flow, which keeps that hull.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy.sparse as sp

from gridplan.bilevel._hierarchy import Hierarchy
from gridplan.case._inputs import Inputs, ever, share_of
from gridplan.case._states import LineStates
from gridplan.market._assets import Supply, add_ramps
from gridplan.market._blocks import Blocks, Size, each_period
from gridplan.market._graph import cycle_basis, widest_angles
from gridplan.market._terms import Polynomial, Terms
from gridplan.solvers._arrays import Array

# Angles are held as reactance times flow: p.u. on 100 MVA times MW.
_PER_DEGREE = 100 * np.pi / 180
# The variables that carry power on a network as built.
FLOWS = ("flow", "counterflow")


@dataclass(frozen=True)
class Network(Supply):
    """The injections are by node, and ``flow`` and ``size`` by state."""

    flow: Terms
    size: Size


def add_network(
    blocks: Blocks, inputs: Inputs, states: LineStates, chosen: Array, capacity: Size
) -> Network:
    """``chosen`` labels the states' binaries."""
    axes, line, nodes = each_period("state"), states.line, inputs.size("node")
    size = Size(
        states.sizes(inputs),
        np.where(states.switched, chosen, capacity.labels[..., line]),
    )
    shares = inputs.least_flow[..., line], inputs.line_availability[..., line]
    serving = inputs.line_active[..., line] & states.exists & states.allowed
    within = _own_limits(inputs, states)
    shared = _sharing(inputs, states)
    limits = np.fmax(size.times(shares[0]), within[0]), np.fmin(size.times(shares[1]), within[1])
    common = _add_shared_flow(blocks, states, size, limits, serving & shared)
    # Where flow costs money either way, each way has a variable.
    toll = inputs.line_flow_cost[..., line]

    def one_way(name: str, ends: tuple[Array, ...], mask: Array) -> Array:
        low, high, least, most = (np.where(toll > 0, end.clip(min=0), end) for end in ends)
        return blocks.sized(name, axes, size, (low, high), mask, (least, most), states.switched)

    forward = one_way("flow", (*shares, *within), serving & ~shared)
    flow = carried = Terms.of(np.maximum(forward, common))
    if toll.any():
        turned = (-shares[1], -shares[0], -within[1], -within[0])
        backward = Terms.of(one_way("counterflow", turned, serving & (toll > 0)))
        flow, carried = flow - backward, flow + backward
    ramps = inputs.line_ramp_down[..., line], inputs.line_ramp_up[..., line]
    add_ramps(blocks, inputs, "flow-ramp", axes, flow, size, ramps)
    _add_voltage_law(blocks, inputs, states, chosen, flow)

    arriving = inputs.line_efficiency[..., line] * flow
    injection = arriving.grouped(inputs.nodes("to_node")[line], nodes)
    injection -= flow.grouped(inputs.nodes("from_node")[line], nodes)
    cost = (inputs.weight * inputs.line_marginal_cost[..., line] * flow).total()
    cost += (inputs.weight * toll * carried).total()
    cost += flow.squares(inputs.weight * inputs.line_quadratic_cost[..., line])
    return Network(injection, cost, flow, size)


def add_rent(bilevel: Hierarchy, leader: Blocks, network: Supply, share: float = 1.0) -> Polynomial:
    """The merchandising surplus, where the market has this ``share`` of the follower's goal."""
    # A balance's dual is minus the price times the period's weight.
    dual = leader.variables("balance-dual", each_period("node"), -np.inf, np.inf, np.array(True))
    bilevel.duals["balance"] = "balance-dual"
    return -1 / share * Terms.of(dual).dot(network.injection) - network.cost


def _sharing(inputs: Inputs, states: LineStates) -> Array:
    """A mask of the states that differ from their line as it stands only in a finite capacity."""
    ramps = ever(~np.isnan(inputs.line_ramp_up)) | ever(~np.isnan(inputs.line_ramp_down))
    plain = ~ever(np.isinf(inputs.line_capacity)) & ~ramps & ~ever(inputs.line_flow_cost)
    shared = (states.upgrade >= 0) & ~states.reshaping(inputs) & plain[states.line]
    shared[states.line[shared]] = True
    return shared


def _add_shared_flow(
    blocks: Blocks, states: LineStates, size: Size, limits: tuple[Array, Array], mask: Array
) -> Array:
    """One flow for all of a line's masked states, in the place of its first."""
    axes, lines = each_period("line"), len(blocks.index["line"])
    labels = blocks.variables("shared_flow", axes, -np.inf, np.inf, mask[..., :lines])
    if mask.any():
        chosen = Terms.of(np.broadcast_to(size.labels, blocks.shape(each_period("state"))))
        line = np.where(ever(mask), states.line, -1)
        ends = [(np.where(mask, end, 0) * chosen).grouped(line, lines) for end in limits]
        room = Terms.stacked([Terms.of(labels) - ends[0], ends[1] - Terms.of(labels)])
        blocks.constraints("shared_flow-limit", ("side", *axes), room, ">=", 0, labels >= 0)
    return np.pad(labels, [(0, 0)] * 3 + [(0, len(states.line) - lines)], constant_values=-1)


def _own_limits(inputs: Inputs, states: LineStates) -> tuple[Array, Array]:
    """Limits on flow that do not grow with capacity: the angle limit, or else the setpoint."""
    least, most, shift, setpoint = (
        values[..., states.line]
        for values in (*inputs.angle_range, inputs.phase_shift, inputs.line_setpoint)
    )
    reactance = np.where(states.reactance == 0, np.nan, states.reactance)
    ends = [_PER_DEGREE * (limit - shift) / reactance for limit in (least, most)]
    return np.fmax(np.minimum(*ends), setpoint), np.fmin(np.maximum(*ends), setpoint)


def _add_voltage_law(
    blocks: Blocks, inputs: Inputs, states: LineStates, chosen: Array, flow: Terms
) -> None:
    """Angle differences sum to zero around each cycle. An empty corridor takes up any gap."""
    lines = inputs.size("line")
    by_year = (1, inputs.size("year"), 1, lines)
    possible = inputs.line_exists | states.switched[:lines]
    present = np.broadcast_to(inputs.line_active & possible & ~inputs.controllable, by_year)
    cycles, in_year = _cycles(inputs, present[0, :, 0])
    if not cycles.shape[0]:
        return
    blocks.index["cycle"] = pd.RangeIndex(cycles.shape[0])
    reactance = np.nan_to_num(states.reactance)
    difference = (reactance * flow).grouped(states.line, lines)

    corridor = present & ~inputs.line_exists & (abs(cycles).sum(axis=0) > 0)
    if corridor.any():
        # In MW of the corridor's own circuit, so that it is scaled like a flow.
        own = np.where(corridor, np.abs(reactance[..., :lines]), 1)
        size = Size(_widest_gaps(inputs, states, present, corridor) / own, chosen[..., :lines])
        gap = blocks.sized("angle_gap", each_period("line"), size, (-1, 1), corridor, switched=True)
        difference += own * Terms.of(gap)

    typical = np.abs(reactance[..., :lines]).max(axis=(0, 1, 2))
    cycles = sp.diags_array(1 / (abs(cycles) * typical).max(axis=1).toarray().ravel()) @ cycles
    shift = _PER_DEGREE * inputs.phase_shift
    offset = (shift.reshape(-1, lines) @ cycles.T).reshape(*shift.shape[:3], -1)
    around = difference.mapped(cycles)
    blocks.constraints("voltage-law", each_period("cycle"), around, "=", -offset, in_year)


def _cycles(inputs: Inputs, present: Array) -> tuple[sp.csr_array, Array]:
    """The cycles of each distinct topology, and a mask of the years in which each one holds."""
    graph = inputs.size("node"), inputs.nodes("from_node"), inputs.nodes("to_node")
    topologies, of_year = np.unique(present, axis=0, return_inverse=True)
    bases = [cycle_basis(*graph, topology) for topology in topologies]
    of_cycle = np.repeat(np.arange(len(bases)), [basis.shape[0] for basis in bases])
    return sp.vstack(bases, format="csr"), of_year.reshape(1, -1, 1, 1) == of_cycle


def _widest_gaps(inputs: Inputs, states: LineStates, present: Array, corridor: Array) -> Array:
    """By year, the gap that each empty corridor may need. Infinite where the lines set no limit."""
    line, lines = states.line, inputs.size("line")
    greatest = np.where(
        inputs.line_extendable[line], inputs.line_capacity_max[line], states.capacity
    )
    reach = share_of(greatest, inputs.line_availability[..., line])
    shift = _PER_DEGREE * np.abs(inputs.phase_shift)
    spans = np.fmin(
        np.abs(states.reactance) * reach + shift[..., line],
        _PER_DEGREE * np.abs(inputs.angle_range).max(axis=0)[..., line],
    )
    span = np.zeros((inputs.size("year"), lines))
    spans = np.where(states.exists & states.allowed, spans, 0).max(axis=(0, 2))
    np.maximum.at(span.T, line, spans.T)
    graph = inputs.size("node"), inputs.nodes("from_node"), inputs.nodes("to_node")
    standing, widest = (present & inputs.line_exists)[0, :, 0], np.zeros(span.shape)
    for year, empty in enumerate(corridor[0, :, 0]):
        if empty.any():
            widest[year, empty] = widest_angles(*graph, span[year], standing[year], empty)
    return widest[None, :, None] + shift
