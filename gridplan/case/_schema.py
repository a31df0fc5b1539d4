"""The one table that says what a case may hold.

It drives validation, the defaults, the table readers and ``docs/case.md``.
"""

import math
from dataclasses import dataclass
from typing import Any

TIME = ("scenario", "year", "period")
ASSETS = ("unit", "storage", "line")
FEEDERS = ("feeder", "local_node", "local_line")
DIMENSIONS = (*TIME, "node", *ASSETS, "upgrade", *FEEDERS, "sample")
UPGRADE_KINDS = ("circuit", "reconductor", "rebuild")

NONE = math.nan
INF = math.inf


@dataclass(frozen=True)
class Rule:
    """A default that is not a constant, in words."""

    text: str


REQUIRED = Rule("required")


@dataclass(frozen=True)
class Values:
    """The type of a parameter and, for numbers, the closed range in which they lie."""

    text: str
    dtype: type = float
    low: float = -INF
    high: float = INF


_TINY, _HUGE = 1e-300, 1e300
TEXT = Values("text", str)
FLAG = Values("true or false", bool)
REAL = Values("a finite number", float, -_HUGE, _HUGE)
AMOUNT = Values("a finite number of 0 or more", float, 0, _HUGE)
POSITIVE = Values("a finite number above 0", float, _TINY, _HUGE)
LIMIT = Values("0 or more, or inf", float, 0, INF)
SHARE = Values("between 0 and 1", float, 0, 1)
NEAR_ONE = Values("in p.u., between 0.5 and 1.5", float, 0.5, 1.5)
KILOVOLTS = Values("in kV, above 0 and at most 250", float, _TINY, 250)
CEILING = Values("a number, or inf", float, -_HUGE, INF)


@dataclass(frozen=True)
class Parameter:
    """``dims`` are those over which it may vary. A default of NaN means that NaN is allowed."""

    name: str
    dims: tuple[str, ...]
    unit: str
    default: Any
    values: Values
    meaning: str

    @property
    def owner(self) -> str:
        """The dimension whose table lists it."""
        return self.dims[-1] if self.dims else ""

    @property
    def column(self) -> str:
        """Its name in that table."""
        return self.name.removeprefix(f"{self.owner}_")

    @property
    def blank(self) -> Any:
        """What stands where a table gives no value: the default, or NaN if it is no constant."""
        return math.nan if isinstance(self.default, Rule) else self.default

    @property
    def nullable(self) -> bool:
        return self.default is NONE


def _asset(kind: str, unit: str) -> list[tuple[Any, ...]]:
    """What units, storage and lines have in common."""
    by_year = ("scenario", kind) if kind == "storage" else ("scenario", "year", kind)
    # fmt: off
    return [
        (f"{kind}_capacity", by_year, unit, REQUIRED, LIMIT, "Capacity today. Where extendable, it is no floor."),
        (f"{kind}_active", ("year", kind), "", True, FLAG, "Whether it is in service."),
        (f"{kind}_extendable", (kind,), "", False, FLAG, "Whether its capacity is a continuous decision, one for all years."),
        (f"{kind}_capacity_min", (kind,), unit, 0.0, AMOUNT, "Least capacity, where extendable."),
        (f"{kind}_capacity_max", (kind,), unit, INF, LIMIT, "Greatest capacity, where extendable."),
        (f"{kind}_capital_cost", (kind,), "currency/MW/a", 0.0, REAL, "Paid on the whole capacity in each year of service, where extendable."),
        (f"{kind}_capacity_paid", (kind,), unit, 0.0, AMOUNT, "The part of `capacity_min` that is paid for already, and bears no capital cost."),
        (f"{kind}_carrier", (kind,), "", "", TEXT, "A label for its technology."),
    ]
    # fmt: on


_NODE, _UNIT, _STORAGE, _LINE = ((*TIME, kind) for kind in ("node", *ASSETS))
_FEEDER, _LOCAL_NODE, _LOCAL_LINE = ((*TIME, kind) for kind in FEEDERS)
_PERIOD = ("year", "period")

# fmt: off
_ROWS: list[tuple[Any, ...]] = [
    ("discount_rate", (), "1/a", 0.0, AMOUNT, "Discounts to the first year."),
    ("probability", ("scenario",), "", Rule("equal"), POSITIVE, "They sum to one. Investments are shared by all scenarios."),
    ("emission_budget", ("scenario",), "t", INF, CEILING, "Cap on the emissions of the whole horizon."),
    ("year_length", ("year",), "a", 1.0, POSITIVE, "How many years this one stands for."),
    ("discount_factor", ("year",), "", Rule("from the rate"), POSITIVE, "Present value of one payment in this year."),
    ("year_weight", ("year",), "a", Rule("from the rate"), POSITIVE, "Present value of a payment in each year that this one stands for."),
    ("emission_cap", ("scenario", "year"), "t/a", INF, CEILING, "Cap on a year's emissions."),
    ("period_duration", _PERIOD, "h", 1.0, POSITIVE, "Its length, as storage sees it."),
    ("period_weight", _PERIOD, "h/a", Rule("`period_duration`"), POSITIVE, "Hours of the year that it stands for."),
    ("emission_weight", _PERIOD, "h/a", Rule("`period_weight`"), AMOUNT, "The same, for emissions."),
    ("period_block", ("period",), "", "", TEXT, "Its representative block. Ramps and storage do not cross blocks."),

    ("node_load", _NODE, "MW", 0.0, REAL, "Fixed load."),
    ("voll", _NODE, "currency/MWh", NONE, AMOUNT, "Value of lost load. Without one, the load must be served."),
    ("node_x", ("node",), "", NONE, REAL, "Longitude or drawing position."),
    ("node_y", ("node",), "", NONE, REAL, "Latitude or drawing position."),
    ("node_voltage", ("node",), "kV", 1.0, POSITIVE, "Nominal voltage, for export only."),
    ("node_carrier", ("node",), "", "AC", TEXT, "A label, for export only."),

    ("unit_node", ("unit",), "", REQUIRED, TEXT, "Where it is connected."),
    *_asset("unit", "MW"),
    ("unit_firm", ("unit",), "", "", TEXT, "Its owner. Without one it takes prices, under Cournot too."),
    ("availability", _UNIT, "p.u.", 1.0, REAL, "Greatest output, or consumption, as a share of capacity."),
    ("min_output", _UNIT, "p.u.", 0.0, REAL, "Least output, or consumption, as a share of capacity."),
    ("marginal_cost", _UNIT, "currency/MWh", 0.0, REAL, "A generator's cost of output."),
    ("quadratic_cost", _UNIT, "currency/MW²h", 0.0, AMOUNT, "Adds this times the square of output."),
    ("no_load_cost", _UNIT, "currency/h", 0.0, REAL, "Paid while it is in service, whatever its output."),
    ("emission_rate", _UNIT, "t/MWh", 0.0, REAL, "Emissions per unit of output."),
    ("bid", _UNIT, "currency/MWh", NONE, REAL, "Makes the unit a consumer: what it would pay for its first MWh."),
    ("demand_slope", _UNIT, "currency/MWh/MW", 0.0, AMOUNT, "How fast a consumer's bid falls with its consumption."),
    ("ramp_up", _UNIT, "p.u.", NONE, AMOUNT, "Greatest rise from the period before, as a share of capacity."),
    ("ramp_down", _UNIT, "p.u.", NONE, AMOUNT, "Greatest fall from the period before."),
    ("ramp_cyclic", ("unit",), "", False, FLAG, "Ramps also hold from each block's last period to its first."),
    ("unit_setpoint", _UNIT, "MW", NONE, REAL, "Fixes output, or consumption."),
    ("curtailment_cost", _UNIT, "currency/MWh", 0.0, AMOUNT, "A generator's cost of available output that is not used."),
    ("forecast_error", ("sample", *_UNIT), "MW", NONE, REAL, "Actual less available output. Makes the unit an uncertain renewable."),
    ("forecast_deviation", _UNIT, "MW", NONE, AMOUNT, "For `plan_accommodation`: the errors' standard deviation, in place of samples."),
    ("unit_local_node", ("unit",), "", "", TEXT, "Where on a feeder it is. `unit_node` is then the feeder's."),
    ("reactive_min", _UNIT, "MVAr", 0.0, REAL, "On a feeder: least reactive output, or consumption."),
    ("reactive_max", _UNIT, "MVAr", 0.0, REAL, "On a feeder: greatest reactive output, or consumption."),
    ("revised_cost", _UNIT, "currency/MWh", NONE, REAL, "Replaces `marginal_cost` in the local market."),
    ("revised_bid", _UNIT, "currency/MWh", NONE, REAL, "Replaces `bid` in the local market."),
    ("revised_availability", _UNIT, "p.u.", NONE, REAL, "Replaces `availability` in the local market."),
    ("revised_min_output", _UNIT, "p.u.", NONE, REAL, "Replaces `min_output` in the local market."),

    ("storage_node", ("storage",), "", REQUIRED, TEXT, "Where it is connected."),
    *_asset("storage", "MW"),
    ("storage_firm", ("storage",), "", "", TEXT, "Its owner."),
    ("energy_only", ("storage",), "", False, FLAG, "A store: capacity is in MWh, power is unlimited, and costs apply to net output."),
    ("storage_hours", ("scenario", "storage"), "h", 1.0, LIMIT, "Energy capacity over power capacity."),
    ("discharge_limit", _STORAGE, "p.u.", 1.0, AMOUNT, "Greatest output as a share of capacity."),
    ("charge_limit", _STORAGE, "p.u.", 1.0, AMOUNT, "Greatest intake as a share of capacity."),
    ("discharge_efficiency", _STORAGE, "", 1.0, POSITIVE, "Output per unit of energy drawn."),
    ("charge_efficiency", _STORAGE, "", 1.0, AMOUNT, "Energy stored per unit of intake."),
    ("standing_loss", _STORAGE, "1/h", 0.0, SHARE, "Share of the level lost in an hour."),
    ("inflow", _STORAGE, "MW", 0.0, REAL, "Natural inflow, which may be spilt."),
    ("level_min", _STORAGE, "p.u.", 0.0, REAL, "Least level as a share of energy capacity."),
    ("level_max", _STORAGE, "p.u.", 1.0, REAL, "Greatest level as a share of energy capacity."),
    ("initial_level", ("scenario", "storage"), "MWh", 0.0, REAL, "Level that enters each block's first period, unless cyclic."),
    ("cyclic", ("storage",), "", False, FLAG, "Each block starts at the level at which it ends."),
    ("carry_over", ("storage",), "", False, FLAG, "All years form one block for this storage."),
    ("discharge_cost", _STORAGE, "currency/MWh", 0.0, REAL, "Cost of output."),
    ("discharge_quadratic_cost", _STORAGE, "currency/MW²h", 0.0, AMOUNT, "Adds this times the square of output."),
    ("holding_cost", _STORAGE, "currency/MWh/h", 0.0, REAL, "Cost of the level."),
    ("spill_cost", _STORAGE, "currency/MWh", 0.0, REAL, "Cost of spilt inflow."),
    ("storage_setpoint", _STORAGE, "MW", NONE, REAL, "Fixes net output."),
    ("level_setpoint", _STORAGE, "MWh", NONE, REAL, "Fixes the level at the period's end."),

    ("from_node", ("line",), "", REQUIRED, TEXT, "Where positive flow starts."),
    ("to_node", ("line",), "", REQUIRED, TEXT, "Where it ends."),
    *_asset("line", "MW"),
    ("reactance", ("year", "line"), "p.u. on 100 MVA", NONE, REAL, "Without one, the line is controllable."),
    ("line_exists", ("year", "line"), "", True, FLAG, "False for a corridor with nothing built: no flow, and no tie between angles."),
    ("line_availability", _LINE, "p.u.", 1.0, REAL, "Greatest flow as a share of capacity."),
    ("line_flow_cost", _LINE, "currency/MWh", 0.0, AMOUNT, "Cost of flow, whichever way it goes."),
    ("phase_shift", _LINE, "degrees", 0.0, REAL, "Angle difference at zero flow."),
    ("angle_limit", ("scenario", "line"), "degrees", INF, LIMIT, "Greatest angle difference, either way."),
    ("angle_min", ("scenario", "line"), "degrees", NONE, REAL, "Least angle at `from_node` less that at `to_node`."),
    ("angle_max", ("scenario", "line"), "degrees", NONE, REAL, "The greatest."),
    ("line_min_flow", _LINE, "p.u.", NONE, REAL, "Controllable lines: least flow as a share of capacity. Without one, the limit is the same both ways."),
    ("line_efficiency", _LINE, "", 1.0, REAL, "Controllable lines: what arrives per unit of flow."),
    ("line_marginal_cost", _LINE, "currency/MWh", 0.0, REAL, "Controllable lines: cost of flow, with its sign."),
    ("line_quadratic_cost", _LINE, "currency/MW²h", 0.0, AMOUNT, "Controllable lines: adds this times the square of flow."),
    ("line_ramp_up", _LINE, "p.u.", NONE, AMOUNT, "Controllable lines: as `ramp_up`."),
    ("line_ramp_down", _LINE, "p.u.", NONE, AMOUNT, "Controllable lines: as `ramp_down`."),
    ("line_setpoint", _LINE, "MW", NONE, REAL, "Controllable lines: fixes the flow."),
    ("line_length", ("line",), "km", NONE, AMOUNT, "For your cost estimates; the model does not use it."),
    ("line_component", ("line",), "", "", TEXT, "What it is in PyPSA, for export only."),

    ("upgrade_line", ("upgrade",), "", REQUIRED, TEXT, "An existing line, or a new name together with `from_node` and `to_node`."),
    ("upgrade_kind", ("upgrade",), "", REQUIRED, TEXT, "`circuit`, `reconductor` or `rebuild`."),
    ("upgrade_count", ("upgrade",), "", 1.0, POSITIVE, "Most circuits that may be added."),
    ("upgrade_capacity", ("upgrade",), "MW", NONE, POSITIVE, "Of one circuit (default: the line's own), of the addition, or of the replacement."),
    ("upgrade_reactance", ("upgrade",), "p.u. on 100 MVA", NONE, POSITIVE, "Of one circuit or of the replacement (default: the line's own)."),
    ("upgrade_cost", ("upgrade",), "currency", 0.0, AMOUNT, "Per circuit or option, paid in the year of building."),
    ("upgrade_annual_cost", ("upgrade",), "currency/a", 0.0, AMOUNT, "Per circuit or option, paid in each year of service."),
    ("upgrade_first_year", ("upgrade",), "", NONE, REAL, "The earliest year in which it may be built."),

    ("feeder_node", ("feeder",), "", REQUIRED, TEXT, "The transmission node that feeds it."),
    ("feeder_root", ("feeder",), "", REQUIRED, TEXT, "Its local node at the substation."),
    ("feeder_voltage", ("feeder",), "kV", REQUIRED, KILOVOLTS, "Nominal voltage between phases."),
    ("root_voltage", _FEEDER, "p.u.", 1.0, NEAR_ONE, "The voltage that the substation holds."),
    ("import_limit", _FEEDER, "MW", INF, CEILING, "The most that it may take, as nominated and in fact."),
    ("export_limit", _FEEDER, "MW", INF, CEILING, "The most that it may give."),
    ("reactive_price", _FEEDER, "currency/MVArh", 0.0, REAL, "Paid for reactive power taken at the substation, and earned for what is given."),

    ("local_node_feeder", ("local_node",), "", REQUIRED, TEXT, "The feeder that it belongs to."),
    ("local_node_load", _LOCAL_NODE, "MW", 0.0, REAL, "Fixed load, which is always served."),
    ("reactive_load", _LOCAL_NODE, "MVAr", 0.0, REAL, "Fixed reactive load."),
    ("revised_load", _LOCAL_NODE, "MW", NONE, REAL, "Replaces the fixed load in the local market."),
    ("voltage_min", _LOCAL_NODE, "p.u.", 0.0, AMOUNT, "Least voltage."),
    ("voltage_max", _LOCAL_NODE, "p.u.", INF, LIMIT, "Greatest voltage."),
    ("shunt_load", _LOCAL_NODE, "MW", 0.0, AMOUNT, "What a shunt takes at 1 p.u."),
    ("shunt_reactive_output", _LOCAL_NODE, "MVAr", 0.0, REAL, "What a capacitor or line charging gives at 1 p.u."),

    ("local_line_from_node", ("local_line",), "", REQUIRED, TEXT, "The local node where positive flow starts."),
    ("local_line_to_node", ("local_line",), "", REQUIRED, TEXT, "Where it ends."),
    ("local_line_resistance", ("year", "local_line"), "ohm", REQUIRED, AMOUNT, "At the feeder's nominal voltage."),
    ("local_line_reactance", ("year", "local_line"), "ohm", REQUIRED, AMOUNT, "At the feeder's nominal voltage."),
    ("local_line_capacity", _LOCAL_LINE, "MW", INF, LIMIT, "Greatest active power that may enter it at either end."),
    ("reverse_capacity", _LOCAL_LINE, "MW", NONE, LIMIT, "Replaces that limit at `to_node`."),
]
# fmt: on

SCHEMA = {row[0]: Parameter(*row) for row in _ROWS}


def columns_of(dimension: str) -> dict[str, Parameter]:
    """The parameters in a dimension's table, by their short and their full names."""
    owned = [p for p in SCHEMA.values() if p.owner == dimension and "sample" not in p.dims]
    return {p.column: p for p in owned} | {p.name: p for p in owned}
