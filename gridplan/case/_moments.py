"""The mean and the standard deviation of each uncertain unit's output, and what they guarantee."""

from dataclasses import dataclass

import numpy as np

from gridplan._errors import CaseError, listing, refuse
from gridplan.case._faults import rule, unused
from gridplan.case._inputs import Inputs, ever, share_of
from gridplan.solvers._arrays import Array

# Gauss's inequality has its simple form only for risks up to this.
MOST_RISK = 1 / 3


@dataclass(frozen=True)
class Moments:
    """``units`` are positions, and the arrays are in MW by scenario, year, period and those units.

    A unit whose forecast is zero has no error, as solar at night.
    """

    units: Array
    forecast: Array
    mean: Array
    deviation: Array
    least: Array
    most: Array

    @classmethod
    def of(cls, inputs: Inputs) -> "Moments":
        given = ever(~np.isnan(inputs.forecast_deviation))
        _require_uncertain(inputs, uncertain := given | inputs.uncertain, given)
        most = np.where(inputs.unit_active & uncertain, inputs.unit_capacity, 0)
        forecast, errors = share_of(most, inputs.availability), np.nan_to_num(inputs.forecast_error)
        mean = forecast + np.where(given | (forecast == 0), 0, errors.mean(axis=0))
        deviation = np.where(given, inputs.forecast_deviation, errors.std(axis=0))
        deviation = np.where((forecast == 0) | (deviation <= 1e-12 * most), 0, deviation)
        # A floor at the forecast only tells the market to take all that there is.
        least = share_of(
            most, np.where(inputs.min_output < inputs.availability, inputs.min_output, 0)
        )
        problems = list(unused(inputs, "unit_setpoint", uncertain, "a unit that gets a range"))
        for broken, fault, mend in (
            (np.isinf(most), "An uncertain unit has no finite capacity", "Give it one."),
            (
                (forecast > most) | (forecast < least),
                "The forecast is outside the unit's limits",
                "Make its availability a share between 0 and 1.",
            ),
            (
                (mean > most + 1e-9) | (mean < least - 1e-9),
                "The forecast plus the mean error is outside the unit's limits",
                "Check its availability, and that the errors are in MW.",
            ),
        ):
            problems = problems or list(rule(inputs, "unit", broken, fault, mend))
        refuse(problems)
        arrays = forecast, mean.clip(least, most), deviation, least, most
        units = np.flatnonzero(uncertain)
        return cls(units, *(np.broadcast_to(a, inputs.shape("unit"))[..., units] for a in arrays))

    @property
    def span(self) -> Array:
        """The width of each unit's own limits, where it is expected to give anything."""
        return np.where(self.forecast != 0, self.most - self.least, 0)

    def risks(self, lower: Array, upper: Array) -> Array:
        """The most probability outside each range, of any distribution that is unimodal about the
        mean (Gauss, 1823). By Bonferroni's inequality, their sum is the most for all together.
        """
        radius = np.minimum(self.mean - lower, upper - self.mean).clip(min=0)
        with np.errstate(divide="ignore", invalid="ignore"):
            v = np.where(self.deviation > 0, radius / self.deviation, np.inf)
            return np.where(v >= 2 / np.sqrt(3), gauss(v), 1 - v / np.sqrt(3))


def gauss(deviations: Array) -> Array:
    """The most probability that is further than so many standard deviations from the mean."""
    return 4 / (9 * deviations**2)


def _require_uncertain(inputs: Inputs, uncertain: Array, given: Array) -> None:
    generators = ~inputs.consumer
    if not uncertain.any():
        renewable = generators & ever(inputs.availability < 1)
        raise CaseError(
            "No unit has forecast errors. Give those of "
            f"{listing(inputs.index['unit'][renewable])} with gp.add_forecast_errors, "
            "or give their deviation."
            if renewable.any()
            else "The case has no renewable unit: none has forecast errors, or an availability "
            "below 1. Add one with gp.add_units, and its errors with gp.add_forecast_errors."
        )
    if (uncertain & ~given).any() and len(inputs.forecast_error) < 2:
        raise CaseError("One sample of the forecast errors has no variance. Give more.")
