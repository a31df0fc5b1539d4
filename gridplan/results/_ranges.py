"""Do-not-exceed ranges with their recourse policy, and checks that share nothing with the model."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np

from gridplan.case._error_flows import Grid, susceptances
from gridplan.case._inputs import Inputs, share_of, summed
from gridplan.case._moments import Moments
from gridplan.case._schema import TIME
from gridplan.solvers._arrays import Array

# With more uncertain units than this, so many corners as they would have are drawn.
_ALL_CORNERS = 10


@dataclass(frozen=True)
class Ranges:
    """On the axes (scenario, year, period, asset). ``inputs`` is the case as built.

    ``policy`` has the injections of the units and the flows of the lines. Along its first axis
    are their values at the mean output, and then their change per MW of each uncertain unit.
    """

    inputs: Inputs
    moments: Moments
    lower: Array
    upper: Array
    policy: dict[str, Array]

    @property
    def probability(self) -> Array:
        """What is guaranteed in each period."""
        return (1 - self.moments.risks(self.lower, self.upper).sum(axis=-1)).clip(min=0)

    @property
    def width(self) -> Array:
        """The ranges of each period as a share of the units' own."""
        span = self.moments.span.sum(axis=-1)
        widths = ((self.upper - self.lower) * (self.moments.span > 0)).sum(axis=-1)
        return np.divide(widths, span, np.ones(span.shape), where=span > 0)

    def variables(self) -> dict[str, Any]:
        """As dimensions and values. Other units have NaN for a range."""
        inputs, own = self.inputs, self.moments.units
        times, kept = (TIME, slice(None)) if inputs.has_scenarios else (TIME[1:], 0)
        series = {"range_lower": self.lower, "range_upper": self.upper}
        series |= {"output_mean": self.moments.mean, "output_deviation": self.moments.deviation}
        variables: dict[str, Any] = {
            "utilisation_probability": ((), self.probability.min()),
            "period_probability": (times, self.probability[kept]),
            "range_share": ((), self.width.min()),
            "renewable": (("renewable",), inputs.index["unit"][own].to_numpy()),
        }
        for name, values in series.items():
            spread = np.full(inputs.shape("unit"), np.nan)
            spread[..., own] = values
            variables[name] = ((*times, "unit"), spread[kept])
        for name, kind in (("dispatch", "unit"), ("flow", "line")):
            values = np.moveaxis(self.policy[kind], 0, -1)[kept] + 0.0
            variables[f"policy_{name}"] = ((*times, kind), values[..., 0])
            variables[f"policy_{name}_response"] = ((*times, kind, "renewable"), values[..., 1:])
        return variables

    def residuals(self) -> dict[str, float]:
        """The worst that happens at the corners, relative to the largest injection there."""
        inputs, count = self.inputs, len(self.moments.units)
        if count <= _ALL_CORNERS:
            corners = np.array(list(itertools.product((False, True), repeat=count)))
        else:
            drawn = np.random.default_rng(0).random((2**_ALL_CORNERS, count)) < 0.5
            corners = np.vstack([drawn, np.zeros(count, bool), np.ones(count, bool)])
        years = np.broadcast_to(
            susceptances(inputs), (1, inputs.size("year"), 1, inputs.size("line"))
        )
        grids = [Grid(inputs, susceptance) for susceptance in years[0, :, 0]]
        found = [
            self._at(time, corners, grids[time[1]]) for time in np.ndindex(self.lower.shape[:3])
        ]
        names = ("corner_shedding", "corner_curtailment", "corner_unit_limits", "corner_overload")
        return dict(zip(names, np.max(found, axis=0).tolist(), strict=True))

    def _at(self, time: tuple[int, ...], corners: Array, grid: Grid) -> list[float]:
        inputs, own, nodes = self.inputs, self.moments.units, self.inputs.size("node")

        def now(values: Array, kind: str) -> Array:
            return np.broadcast_to(values, inputs.shape(kind))[time]

        output = np.where(corners, self.upper[time], self.lower[time])
        factors = np.c_[np.ones(len(output)), output - self.moments.mean[time]]
        dispatch, flow = (
            factors @ np.moveaxis(self.policy[kind], 0, 3)[time] for kind in ("unit", "line")
        )
        # Only the controllable lines follow the policy. The others' flows are worked out afresh.
        flow = flow * inputs.controllable
        shift = grid.susceptance * 100 * np.radians(now(inputs.phase_shift, "line"))
        given = inputs.by_node("unit", dispatch) - now(inputs.load, "node")
        given += summed(now(inputs.line_efficiency, "line") * flow, inputs.nodes("to_node"), nodes)
        given -= summed(flow, inputs.nodes("from_node"), nodes)
        angles = grid.across(grid.angles(given + shift @ grid.incidence))
        flow = flow + grid.susceptance * angles - shift

        def beyond(values: Array, kind: str, shares: tuple[Array, Array], setpoint: Array) -> Array:
            serving = inputs.in_service(kind)
            least, most = (
                now(
                    serving
                    * limit(
                        share_of(np.where(serving, inputs[f"{kind}_capacity"], 0), share), setpoint
                    ),
                    kind,
                )
                for limit, share in zip((np.fmax, np.fmin), shares, strict=True)
            )
            return np.maximum(least - values, values - most)

        strained = beyond(
            inputs.sign * dispatch,
            "unit",
            (inputs.min_output, inputs.availability),
            inputs.unit_setpoint,
        )
        strained[:, own] = np.maximum(
            self.moments.least[time] - output, output - self.moments.most[time]
        )
        overload = beyond(
            flow, "line", (inputs.least_flow, inputs.line_availability), inputs.line_setpoint
        )
        least, most = (100 * np.radians(now(end, "line")) for end in inputs.angle_range)
        twisted = np.abs(grid.susceptance) * np.maximum(least - angles, angles - most).clip(min=0)
        faults = (
            np.abs(summed(given, grid.island, nodes)),
            np.abs(output - dispatch[:, own]),
            strained,
            np.maximum(overload, twisted),
        )
        return [fault.max(initial=0) / np.abs(dispatch).max(initial=1) for fault in faults]
