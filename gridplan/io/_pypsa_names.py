"""The parameters of a case that are a PyPSA attribute under another name."""

KINDS = {
    "Generator": "unit",
    "StorageUnit": "storage",
    "Store": "storage",
    "Line": "line",
    "Transformer": "line",
    "Link": "line",
}
SIZES = {
    "Generator": "p_nom",
    "StorageUnit": "p_nom",
    "Store": "e_nom",
    "Line": "s_nom",
    "Transformer": "s_nom",
    "Link": "p_nom",
}

_ENDS = {"from_node": "bus0", "to_node": "bus1"}
_STORAGE = {
    "storage_node": "bus",
    "storage_carrier": "carrier",
    "standing_loss": "standing_loss",
    "discharge_cost": "marginal_cost",
    "discharge_quadratic_cost": "marginal_cost_quadratic",
    "holding_cost": "marginal_cost_storage",
    "storage_setpoint": "p_set",
}
ATTRIBUTES = {
    "Bus": {"node_x": "x", "node_y": "y", "node_voltage": "v_nom", "node_carrier": "carrier"},
    "Generator": {
        "unit_node": "bus",
        "unit_carrier": "carrier",
        "availability": "p_max_pu",
        "min_output": "p_min_pu",
        "marginal_cost": "marginal_cost",
        "quadratic_cost": "marginal_cost_quadratic",
        "ramp_up": "ramp_limit_up",
        "ramp_down": "ramp_limit_down",
        "unit_setpoint": "p_set",
    },
    "StorageUnit": {
        **_STORAGE,
        "storage_hours": "max_hours",
        "discharge_limit": "p_max_pu",
        "discharge_efficiency": "efficiency_dispatch",
        "charge_efficiency": "efficiency_store",
        "inflow": "inflow",
        "spill_cost": "spill_cost",
        "initial_level": "state_of_charge_initial",
        "level_setpoint": "state_of_charge_set",
        "cyclic": "cyclic_state_of_charge",
    },
    "Store": {
        **_STORAGE,
        "level_min": "e_min_pu",
        "level_max": "e_max_pu",
        "initial_level": "e_initial",
        "level_setpoint": "e_set",
        "cyclic": "e_cyclic",
    },
    "Line": {
        **_ENDS,
        "line_carrier": "carrier",
        "line_length": "length",
        "line_availability": "s_max_pu",
    },
    "Transformer": {**_ENDS, "line_availability": "s_max_pu", "phase_shift": "phase_shift"},
    "Link": {
        **_ENDS,
        "line_carrier": "carrier",
        "line_length": "length",
        "line_availability": "p_max_pu",
        "line_min_flow": "p_min_pu",
        "line_efficiency": "efficiency",
        "line_marginal_cost": "marginal_cost",
        "line_quadratic_cost": "marginal_cost_quadratic",
        "line_ramp_up": "ramp_limit_up",
        "line_ramp_down": "ramp_limit_down",
        "line_setpoint": "p_set",
    },
}
