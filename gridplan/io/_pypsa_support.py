"""What gridplan cannot take from a PyPSA network. It is refused by name, never dropped."""

import difflib
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from gridplan._errors import listing, suggestion
from gridplan.case._columns import header
from gridplan.io._pypsa_names import SIZES

# Attributes that must stay at their default, and what they would switch on.
_FEATURES = {
    "committable": "unit commitment",
    "maintainable": "maintenance scheduling",
    "delay": "link delay",
    "e_sum_min": "energy-sum limits",
    "e_sum_max": "energy-sum limits",
    "p_init": "a ramp from before the first snapshot",
    "p_dispatch_set": "a setpoint on discharging alone",
    "p_store_set": "a setpoint on charging alone",
}
_KNOWN = {
    *("Bus", "Carrier", "Generator", "Load", "StorageUnit", "Store", "GlobalConstraint"),
    *("Line", "LineType", "Transformer", "TransformerType", "Link"),
    # Neither takes part in a DC model, apart from a shunt's conductance.
    *("Shape", "SubNetwork", "ShuntImpedance"),
}


def unsupported(network: Any) -> Iterator[str]:
    if network.has_risk_preference:
        yield "The network has a risk preference (CVaR), which is not supported. Remove it."
    if network.has_periods:
        years = pd.Series(network.snapshots.get_level_values(0))
        if years.value_counts().nunique() > 1 or not years.is_monotonic_increasing:
            yield (
                "Investment periods with different numbers of snapshots, or out of order, are not "
                "supported. Give each the same number."
            )
    for component in network.components:
        static = component.static
        for raw in (raw for raw in static if raw not in component.defaults.index):
            if header(raw) in component.defaults.index:
                yield f"{component.name} has a column {raw!r}. Rename it to {header(raw)!r}."
        known = component.defaults.index
        for name, series in component.dynamic.items():
            varies = name in known and component.defaults.varying[name]
            if not (series.empty or varies) and (name in known or _near(name, known)):
                mend = "Remove it." if name in known else suggestion(name, known)
                yield f"{component.name} has a series {name!r}, which PyPSA would not use. {mend}"
        for mask, feature, mend in _features(network, component) if len(static) else ():
            found = static.index[np.asarray(mask & static.get("active", True), bool)]
            if len(found):
                names = listing(found.unique(level=-1))
                yield f"{component.name} {names} uses {feature}, which is not supported. {mend}"


def misspellings(network: Any) -> Iterator[str]:
    """PyPSA allows columns of the user's own, so one that looks like a slip only gets a warning."""
    for component in network.components:
        known = component.defaults.index
        for raw in component.static.columns.difference(known) if len(component.static) else ():
            if nearest := _near(str(raw), known):
                yield f"{component.name} column {raw!r} is not used. Did you mean {nearest!r}?"


def _near(name: str, known: Any) -> str | None:
    return next(iter(difflib.get_close_matches(name, known, n=1, cutoff=0.88)), None)


def _features(network: Any, component: Any) -> Iterator[tuple[Any, str, str]]:
    """For each unsupported feature: who uses it, its name and the mend."""
    name, static = component.name, component.static
    if name not in _KNOWN:
        yield np.ones(len(static), bool), f"the component type {name}", "Remove it."
        return
    for attribute in static.columns.intersection(list(_FEATURES)):
        if attribute in component.defaults.index:
            feature = f"{_FEATURES[attribute]} ({attribute})"
            yield _is_set(component, attribute), feature, f"Reset {attribute} to its default."
    for attribute, curves in component.piecewise.items():
        used = static.index.isin(curves.columns.get_level_values(0))
        yield used, f"a piecewise {attribute}", "Give one value, or a component per segment."
    if size := SIZES.get(name):
        extendable = static[f"{size}_extendable"]
        yield (
            extendable & (static[f"{size}_mod"] > 0),
            f"modular sizes ({size}_mod)",
            "Set it to 0.",
        )
        yield (
            ~extendable & static[f"{size}_set"].notna(),
            f"{size}_set on a fixed asset",
            "Unset it.",
        )
    if name in ("Line", "Transformer"):
        lopsided = np.isfinite(static.v_ang_min) & (static.v_ang_min != -static.v_ang_max)
        yield lopsided, "v_ang_min", "Give v_ang_max alone, which holds both ways."
    if name == "Transformer":
        free = static.phase_shift_min < static.phase_shift_max
        yield free, "an optimised phase shift (phase_shift_min and _max)", "Fix phase_shift."
    if name == "Link":
        for port in (column for column in static if re.fullmatch(r"bus([2-9]|[1-9]\d+)", column)):
            yield static[port].fillna("") != "", f"multiple ports ({port})", "Use two ports."
    if name == "Generator":
        yield static["sign"] == 0, "a sign of zero", "Remove it."
    if name in ("StorageUnit", "Store"):
        yield static["sign"] != 1, "a sign other than 1", "Rescale it to MW."
        carriers = network.components["Carrier"].static
        emitting = carriers.index[carriers.co2_emissions != 0].unique(level=-1)
        cyclic = static["e_cyclic" if name == "Store" else "cyclic_state_of_charge"]
        depleted = static.carrier.isin(emitting) & ~cyclic
        yield depleted, "emissions from storage (co2_emissions)", "Put them on the generators."
    if name == "ShuntImpedance":
        yield static.g != 0, "shunt conductance (g)", "Make it a load, or set g to 0."
    if name == "Carrier" and network.has_periods:
        yield np.isfinite(static.max_growth), "a growth limit (max_growth)", "Set it to inf."
    if name == "Bus":
        for column in (column for column in static if column.startswith(("nom_min_", "nom_max_"))):
            yield static[column].notna(), f"a capacity limit by carrier ({column})", "Remove it."
    if name == "GlobalConstraint":
        mend = "Only upper limits on co2_emissions are read."
        for column, known in (
            ("type", "primary_energy"),
            ("carrier_attribute", "co2_emissions"),
            ("sense", "<="),
        ):
            for value in set(static[column]) - {known}:
                relevant = (static["type"] == "primary_energy") | (column == "type")
                yield relevant & (static[column] == value), f"the {column} {value!r}", mend
        stray = static.investment_period.notna() & ~static.investment_period.isin(network.periods)
        yield stray, "an investment_period that the network does not have", "Mend or unset it."


def _is_set(component: Any, attribute: str) -> Any:
    default, static = component.defaults.at[attribute, "default"], component.static[attribute]
    series = component.dynamic.get(attribute, pd.DataFrame())
    varying = series.columns[(series.notna() & (series != default)).any()]
    return (static.notna() & (static != default)) | static.index.isin(varying)
