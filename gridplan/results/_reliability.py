"""How a plan fares under forecast errors, worked out from its flows or its ranges alone."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from gridplan._errors import CaseError, listing
from gridplan.case._error_flows import ErrorFlows, susceptances
from gridplan.case._forecast_errors import on_case
from gridplan.case._inputs import Inputs, ever, share_of
from gridplan.case._schema import TIME
from gridplan.results._outcome import Outcome
from gridplan.solvers._arrays import Array

_FLOWS_AT_ONCE = 5_000_000
_ROUNDING = 1e-6


def reliability(
    inputs: Inputs, flow: xr.DataArray, samples: Any, slack: str | Sequence[str] | None
) -> xr.DataArray:
    """``inputs`` is the case as built, with all capacities."""
    tested = _tested(inputs, samples, inputs.uncertain)
    room = _distances(
        tested, flow.values.reshape(inputs.shape("line")), inputs.line_capacity, slack
    )
    return _shares(flow.sum("line"), room >= -_ROUNDING, "all limits hold")


def utilisation(
    inputs: Inputs, lower: xr.DataArray, upper: xr.DataArray, samples: Any
) -> xr.DataArray:
    """For ranges that are NaN where a unit has none."""
    least, most = (end.values.reshape(inputs.shape("unit")) for end in (lower, upper))
    tested = _tested(inputs, samples, ranged := ever(~np.isnan(least)))
    if (others := tested.uncertain & ~ranged).any():
        raise CaseError(
            f"The plan has no range for unit {listing(inputs.index['unit'][others])}. "
            "Leave it out of the samples."
        )
    forecast = share_of(inputs.unit_capacity, inputs.availability)[..., ranged]
    output = forecast + (forecast != 0) * tested.forecast_error[..., ranged]
    inside = (output >= least[..., ranged] - _ROUNDING) & (output <= most[..., ranged] + _ROUNDING)
    return _shares(lower.sum("unit"), inside.all(axis=-1), "all units are within their ranges")


def _tested(inputs: Inputs, samples: Any, uncertain: Array) -> Inputs:
    errors = on_case(samples, inputs, wider=True).variable
    errors = errors.set_dims({**dict.fromkeys(("sample", *TIME, "unit"), 1), **errors.sizes})
    tested = inputs.replaced(forecast_error=errors.values)
    if (missing := uncertain & ~tested.uncertain).any():
        names = listing(inputs.index["unit"][missing])
        raise CaseError(
            f"The samples lack the uncertain unit {names}. Add it, with 0 for no error."
        )
    if (consumers := tested.uncertain & inputs.consumer).any():
        names = listing(inputs.index["unit"][consumers])
        raise CaseError(f"The samples name the consumer {names}. Only generators have errors.")
    return tested


def _shares(like: xr.DataArray, holds: Array, what: str) -> xr.DataArray:
    share = like.copy(data=holds.mean(axis=0).reshape(like.shape)).rename("reliability")
    share.attrs = {"units": "", "description": f"Share of the samples in which {what}."}
    return share


def insecurity(outcome: Outcome, risk: float, radius: float, slack: Any) -> float:
    """By how much the worst period misses the exact chance constraint, relative to its flows.

    It holds if moving the nearest samples, as many as the risk, onto a limit costs the radius.
    """
    room = _distances(outcome.inputs, outcome.flow, outcome.installed("line"), slack)
    nearest, count = np.sort(room.clip(min=0), axis=0), len(room)
    mass = (risk - np.arange(count) / count).clip(0, 1 / count).reshape(-1, 1, 1, 1)
    lacking = (radius - share_of(nearest, mass).sum(axis=0)) / risk
    return float((lacking / np.abs(outcome.flow).max(axis=-1, initial=1)).max(initial=0))


def _distances(
    inputs: Inputs, flow: Array, capacity: Array, slack: str | Sequence[str] | None
) -> Array:
    """From each sample's flows to the nearest limit, by (sample, scenario, year, period)."""
    susceptance, errors = susceptances(inputs), inputs.forecast_error
    limit = np.where(susceptance != 0, share_of(capacity, inputs.line_availability), np.inf)
    parts = []
    for some in np.array_split(
        errors, min(len(errors), 1 + len(errors) * flow.size // _FLOWS_AT_ONCE)
    ):
        flows = ErrorFlows(inputs.replaced(forecast_error=some), slack)
        parts.append((limit - np.abs(flow + flows.on(susceptance))).min(axis=-1, initial=np.inf))
    return np.concatenate(parts)
