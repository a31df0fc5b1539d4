"""From the keywords of an adequacy study to its case and its market."""

from typing import Any

import numpy as np
import xarray as xr

from gridplan._errors import CaseError
from gridplan.case._building import overlay
from gridplan.case._feeders import refuse_feeders
from gridplan.case._validation import validated
from gridplan.market._rules import Market


def with_voll(case: xr.Dataset, market: Market | None, voll: Any) -> xr.Dataset:
    """The case with its value of lost load. The market may only ask for security."""
    refuse_feeders(validated(case), "A loss-of-load standard", "their load is never shed")
    if market is not None and not (
        isinstance(market, Market) and market == Market(security=market.security)
    ):
        raise CaseError(
            "Under a loss-of-load standard the scenarios are dispatched at least cost, so market "
            "must be a gp.Market with no more than a security. Put carbon into marginal_cost."
        )
    if voll is not None:
        case = case.assign(voll=overlay(case, "voll", voll))
    if np.isnan(validated(case).voll).all():
        raise CaseError("There is no value of lost load. Give voll, here or in the case.")
    return case
