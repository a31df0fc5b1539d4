"""What the local markets did, and whether an AC power flow agrees."""

import warnings
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gridplan.case._faults import place
from gridplan.case._feeders import Feeders
from gridplan.case._inputs import Inputs, summed
from gridplan.solvers._arrays import Array

# Of a feeder's size, the made-up losses that a solver's tolerance explains.
_EXACT = 1e-5
_MOST_SWEEPS = 500


@dataclass(frozen=True)
class LocalOutcome:
    """``inputs`` has the revised bids. Powers and prices are complex: active, and reactive."""

    inputs: Inputs
    imbalance_price: float
    nomination: Array
    taken: Array
    dispatch: Array
    flow: Array
    squared_current: Array
    squared_voltage: Array
    price: Array

    @cached_property
    def feeders(self) -> Feeders:
        return Feeders(self.inputs)

    @property
    def imbalance(self) -> Array:
        """Without the rounding, which a high price would turn into money."""
        missed = np.abs(self.taken.real - self.nomination)
        return np.where(missed > 1e-9 * np.abs(self.nomination).clip(min=1), missed, 0)

    @cached_property
    def cone_slack(self) -> Array:
        """By line, the MVA that are lost beyond what its flow and voltage explain."""
        voltage = self.squared_voltage[..., self.feeders.start].clip(min=1e-12)
        excess = self.squared_current - np.abs(self.flow) ** 2 / voltage
        return np.abs(self.feeders.impedance) * excess.clip(min=0)

    def series(self) -> dict[str, tuple[str, Array]]:
        """The results by name, each with its dimension."""
        feeders, voltage = self.feeders, np.sqrt(self.squared_voltage.clip(min=0))
        true_voltage, true_taken = self.power_flow()
        local = np.where(feeders.seat >= 0, 1, np.nan)
        return {
            "nomination": ("feeder", self.nomination),
            "actual_injection": ("feeder", self.taken.real),
            "reactive_injection": ("feeder", self.taken.imag),
            "local_losses": (
                "feeder",
                self._by_feeder(feeders.impedance.real * self.squared_current),
            ),
            "ac_injection": ("feeder", true_taken.real),
            "local_dispatch": ("unit", local * self.dispatch.real + 0.0),
            "local_reactive_dispatch": ("unit", local * self.dispatch.imag + 0.0),
            "local_price": ("local_node", self.price.real),
            "local_reactive_price": ("local_node", self.price.imag),
            "local_voltage": ("local_node", voltage),
            "ac_voltage": ("local_node", np.abs(true_voltage)),
            "local_flow": ("local_line", self.flow.real),
            "local_reactive_flow": ("local_line", self.flow.imag),
            "cone_slack": ("local_line", self.cone_slack),
        }

    def power_flow(self) -> tuple[Array, Array]:
        """The complex voltages, and what each feeder takes, under this dispatch. NaN if none.

        Backward and forward sweeps of Kirchhoff's and Ohm's laws share nothing with the market.
        """
        inputs, feeders = self.inputs, self.feeders
        given = (
            summed(part, feeders.seat, inputs.size("local_node"))
            for part in (self.dispatch.real, self.dispatch.imag)
        )
        load = inputs.local_node_load - next(given) + 1j * (inputs.reactive_load - next(given))
        shunt = inputs.shunt_load + 1j * inputs.shunt_reactive_output
        held = np.broadcast_to(inputs.root_voltage[..., feeders.of_node], load.shape)
        voltage = held.astype(complex)
        with np.errstate(all="ignore"):
            for _ in range(_MOST_SWEEPS):
                current = np.conj(load / voltage) + shunt * voltage
                before, voltage = (
                    voltage,
                    held - feeders.rises(feeders.impedance * feeders.flows(current)),
                )
                if not (moving := np.abs(voltage - before) > 1e-12).any():
                    break
            power = held * np.conj(current)
        count = inputs.size("feeder")
        failed = summed(moving | np.isnan(voltage), feeders.of_node, count) > 0
        taken = summed(power.real, feeders.of_node, count) + 1j * summed(
            power.imag, feeders.of_node, count
        )
        return np.where(failed[..., feeders.of_node], np.nan, voltage), np.where(
            failed, np.nan, taken
        )

    def warn_if_inexact(self) -> None:
        feeders, inputs = self.feeders, self.inputs
        size = summed(feeders.sizes, feeders.of_node, inputs.size("feeder"))
        made_up = self._by_feeder(self.cone_slack)
        error = np.abs(self.power_flow()[1] - self.taken)
        allowed = _EXACT * np.maximum(size, np.abs(self.flow).max()).clip(min=1e-3)
        if (inexact := (made_up > allowed) | ~(error <= 10 * allowed)).any():
            warnings.warn(
                f"The cone relaxation is not exact{place(inputs, 'feeder', inexact)}: the local "
                f"market makes up losses of up to {made_up.max():.3g} MVA, so its dispatch is not "
                "physical and its imbalance may be understated. That pays where a feeder cannot "
                "use or export what it gets. Compare actual_injection with ac_injection, and see "
                "cone_slack.",
                stacklevel=5,
            )

    def _by_feeder(self, by_line: Array) -> Array:
        return summed(by_line, self.feeders.of_line, self.inputs.size("feeder"))
