"""Rules that join several parameters. Each yields messages that name the thing and the mend."""

from collections.abc import Iterator

import numpy as np

from gridplan._errors import suggestion
from gridplan.case._faults import references, rule, unused
from gridplan.case._feeder_faults import feeder_faults
from gridplan.case._inputs import Inputs, ever
from gridplan.case._schema import ASSETS, UPGRADE_KINDS


def inconsistencies(inputs: Inputs) -> Iterator[str]:
    for rules in (_horizon, _assets, _units, _storage, _lines, _upgrades, feeder_faults):
        yield from rules(inputs)


def _horizon(inputs: Inputs) -> Iterator[str]:
    total = np.broadcast_to(inputs.probability.ravel(), inputs.size("scenario")).sum()
    if abs(total - 1) > 1e-6:
        yield f"probability sums to {total:g} over the scenarios. Scale it to sum to 1."
    if inputs.discount_rate.any() and {"year_weight", "discount_factor"} & set(inputs.given):
        yield "discount_rate is given beside year_weight or discount_factor. Drop one or the other."
    if inputs.block_start.sum() > len(np.unique(inputs.period_block)):
        yield "period_block returns to an earlier block. Keep each block's periods together."
    if inputs.block_start.sum() > 1:
        yield from unused(inputs, "carry_over", np.array(True), "a case with several blocks")


def _assets(inputs: Inputs) -> Iterator[str]:
    for name in ("unit_node", "storage_node", "from_node", "to_node"):
        yield from references(inputs, name, "node")
    for kind in ASSETS:
        crossed = inputs[f"{kind}_capacity_min"] > inputs[f"{kind}_capacity_max"]
        fault = f"{kind}_capacity_min is above {kind}_capacity_max"
        yield from rule(inputs, kind, crossed & inputs[f"{kind}_extendable"], fault, "Lower it.")
        paid = inputs[f"{kind}_capacity_paid"] > inputs[f"{kind}_capacity_min"]
        fault = f"{kind}_capacity_paid is above {kind}_capacity_min"
        yield from rule(inputs, kind, paid, fault, "Raise the minimum: what exists stays.")
    for name, owner in (
        ("bid", "unit"),
        ("forecast_error", "unit"),
        ("forecast_deviation", "unit"),
        ("reactance", "line"),
    ):
        missing = np.isnan(inputs[name])
        gaps = missing & ever(~missing)
        yield from rule(inputs, owner, gaps, f"{name} is NaN", "Fill in the missing value.")
    for low, high, kind in (
        ("min_output", "availability", "unit"),
        ("level_min", "level_max", "storage"),
        ("line_min_flow", "line_availability", "line"),
    ):
        # With no capacity the range is the single point zero, whatever the shares.
        sized = (inputs[f"{kind}_capacity"] > 0) & ~inputs[f"{kind}_extendable"]
        crossed = (inputs[low] > inputs[high] + 1e-12) & sized & inputs.in_service(kind)
        yield from rule(inputs, kind, crossed, f"{low} is above {high}", f"Lower {low} there.")


def _units(inputs: Inputs) -> Iterator[str]:
    consumer = inputs.consumer
    supply = "marginal_cost quadratic_cost emission_rate unit_firm unit_extendable"
    supply += " no_load_cost curtailment_cost forecast_error forecast_deviation"
    yield from unused(inputs, supply, consumer, "a consumer (a unit with a bid)")
    yield from unused(inputs, "demand_slope", ~consumer, "a generator (a unit without a bid)")
    unlimited = np.isinf(inputs.unit_capacity) & ~inputs.unit_extendable
    relative = "ramp_up ramp_down curtailment_cost"
    yield from unused(inputs, relative, unlimited, "a unit of infinite capacity")
    endless = unlimited & ((inputs.min_output > 0) | (inputs.availability < 0))
    fault = "Infinite capacity forces infinite output"
    yield from rule(inputs, "unit", endless, fault, "Give a finite unit_capacity.")


def _storage(inputs: Inputs) -> Iterator[str]:
    power = "storage_hours discharge_limit charge_limit discharge_efficiency charge_efficiency"
    store = "a store (energy_only)"
    yield from unused(inputs, f"{power} inflow spill_cost", inputs.energy_only, store)
    yield from unused(inputs, "initial_level", inputs.cyclic, "cyclic storage")


def _lines(inputs: Inputs) -> Iterator[str]:
    controllable = inputs.controllable
    mend = "Give its reactance in p.u. on 100 MVA, or NaN for a controllable line."
    yield from rule(
        inputs, "line", (inputs.reactance == 0) & inputs.line_active, "reactance is zero", mend
    )
    lost = controllable & np.isin(inputs.line_component, ("Line", "Transformer"))
    mend = "Give it, or set line_component to 'Link' to make the line controllable."
    yield from rule(inputs, "line", lost, "reactance is NaN", mend)
    loop = (inputs.from_node == inputs.to_node) & ~controllable
    yield from rule(inputs, "line", loop, "from_node equals to_node", "Join two different nodes.")
    steering = "min_flow efficiency marginal_cost quadratic_cost ramp_up ramp_down setpoint"
    steering = " ".join(f"line_{name}" for name in steering.split())
    yield from unused(inputs, steering, ~controllable, "a line with a reactance")
    yield from unused(
        inputs, "phase_shift angle_limit angle_min angle_max", controllable, "a controllable line"
    )
    yield from unused(inputs, "line_extendable", ~inputs.line_exists, "an empty corridor")
    least, most = inputs.angle_range
    yield from rule(
        inputs,
        "line",
        (least > most) & (inputs.angle_limit >= 0),
        "The angle limits leave no room",
        "Widen them.",
    )
    negative = (inputs.line_availability < 0) & np.isnan(inputs.line_min_flow)
    yield from rule(inputs, "line", negative, "line_availability is negative", "Make it 0 or more.")


def _upgrades(inputs: Inputs) -> Iterator[str]:
    if unknown := list(references(inputs, "upgrade_line", "line")):
        yield from unknown
        return
    kind, line = inputs.upgrade_kind, inputs.positions("line", inputs.upgrade_line)
    for name in np.setdiff1d(kind, UPGRADE_KINDS):
        fault = f"Unknown kind {str(name)!r}"
        yield from rule(inputs, "upgrade", kind == name, fault, suggestion(name, UPGRADE_KINDS))
    circuit, reconductor, rebuild = (kind == name for name in UPGRADE_KINDS)
    own, exists = inputs.line_capacity[..., line], inputs.line_exists[..., line]
    reactance = inputs.reactance[..., line]
    controllable, sized = inputs.controllable[line], ~np.isnan(inputs.upgrade_capacity)
    yield from unused(inputs, "upgrade_count", reconductor | rebuild, "what is built only once")
    yield from unused(inputs, "upgrade_reactance", reconductor, "reconductoring")
    yield from unused(inputs, "upgrade_reactance", controllable, "a controllable line")
    for broken, fault, mend in (
        (inputs.upgrade_count % 1 != 0, "count is not a whole number", "Round it."),
        (inputs.upgrade_count > 100, "count is above 100", "Offer fewer, larger circuits."),
        (
            ~sized & (reconductor | rebuild | (own == 0)),
            "capacity is missing",
            "Give it in MW: only a further circuit can take the line's own.",
        ),
        (
            (~sized & ever(own != own[:, :1]))
            | (
                ~reconductor
                & np.isnan(inputs.upgrade_reactance)
                & ever(reactance > reactance.min(axis=1))
            ),
            "The line changes over the years, so it has no single capacity or reactance to copy",
            "Give them for the upgrade.",
        ),
        (reconductor & ~exists, "There is no line to reconductor", "Use kind 'circuit'."),
        (
            circuit & sized & exists & ~controllable & (own == 0),
            "The existing line has no capacity and would block a parallel circuit",
            "Use kind 'rebuild'.",
        ),
        (
            circuit & (reactance * inputs.upgrade_reactance < 0),
            "The existing line has a negative reactance, and the circuit a positive one",
            "Offer the circuit as a new line between the same nodes.",
        ),
        (
            inputs.line_extendable[line],
            "The line is continuously extendable and also has an upgrade",
            "Set its line_extendable to False, or offer a new line between the same nodes.",
        ),
    ):
        yield from rule(inputs, "upgrade", broken, fault, mend)
