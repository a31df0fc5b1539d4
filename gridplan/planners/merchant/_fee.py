"""The company's accounts, from the definition of the incentive fee.

After Xia, Savelli and Morstyn (2025), equations (3a), (3g) and (3h), which extend the H-R-G-V
mechanism of Hesamzadeh, Rosellón, Gabriel and Vogelsang (2018).
"""

import numpy as np

from gridplan.case._inputs import Inputs
from gridplan.solvers._arrays import Array


def year_weights(inputs: Inputs) -> Array:
    return np.broadcast_to(inputs.year_weight.ravel(), inputs.size("year"))


def traders_surplus(inputs: Inputs, totals: dict[str, Array]) -> Array:
    """What consumers and producers gain in each year, not discounted."""
    return (totals["consumer_surplus"] + totals["producer_surplus"]) / year_weights(inputs)


def company_accounts(
    inputs: Inputs, totals: dict[str, Array], baseline: float | None
) -> dict[str, Array]:
    """Discounted, by year. The fee starts at the ``baseline`` surplus. With None, there is none."""
    imbalance = totals.get("imbalance_cost", np.zeros(inputs.size("year")))
    fee, first = np.zeros((2, len(imbalance)))
    if baseline is not None:
        # The first year's imbalance cost is paid outright, and later ones come off the fee.
        first[0], weights = imbalance[0], year_weights(inputs)
        earned = traders_surplus(inputs, totals) - (imbalance - first) / weights
        fee = weights * np.diff(earned, prepend=baseline).cumsum()
    profit = totals["merchandising_surplus"] + fee - totals["line_cost"] - first
    return {
        "incentive_fee": fee,
        "transco_profit": profit,
        "imbalance_cost": imbalance,
        # Without feeders, both are the plain welfare.
        **{
            name: totals.get(name, totals["welfare"])
            for name in ("wholesale_welfare", "overall_welfare")
        },
    }
