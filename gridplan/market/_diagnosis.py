"""Why a market has no solution, in the case's own terms."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from gridplan._errors import CaseError, InfeasibleError
from gridplan.bilevel._problem import Problem, UnboundedError
from gridplan.case._inputs import Inputs
from gridplan.solvers._clock import Clock
from gridplan.solvers._elastic import least_violation

_SECONDS = 60.0


@contextmanager
def explained(problem: Problem, inputs: Inputs) -> Iterator[None]:
    """Reword the errors of the bilevel layer."""
    try:
        yield
    except UnboundedError:
        raise CaseError(
            "The market is unbounded: something gains without limit. Look for a negative cost, or "
            "a bid without a slope, on an asset whose capacity or capacity_max is infinite."
        ) from None
    except InfeasibleError:
        lead = "No plan is feasible. At best, " if problem.leader_columns.any() else ""
        reason = _reason(problem, inputs)
        raise InfeasibleError(lead + reason if lead else reason[0].upper() + reason[1:]) from None


def _reason(problem: Problem, inputs: Inputs) -> str:
    """Loosen more and more rows until the market has a solution, and name those that gave way."""
    program, rows, clock = problem.program, problem.rows, Clock.lasting(_SECONDS)
    bounds = program.bounds
    if (crossed := bounds.lower > bounds.upper + 1e-7).any():
        name, where = problem.columns.locate(int(crossed.argmax()))
        return (
            f"{name} at {_place(inputs, where)} has no value within its limits. "
            "Check its setpoint or angle limit against its capacity."
        )
    balance = rows.within(["balance"])
    capped = rows.within([name for name in rows.blocks if name.startswith("emission")])
    none, load = np.zeros(len(balance)), np.where(balance, bounds.row_lower.clip(min=0), 0)
    caps, nodes, rest = (
        np.where(mask, np.inf, 0) for mask in (capped, balance, ~problem.leader_rows)
    )
    for short, over in ((none, caps), (load, caps), (nodes, nodes), (rest, rest)):
        violation = least_violation(program, short, over, clock) if (short + over).any() else None
        if violation is None or np.abs(violation).max() < 1e-9:
            continue
        unbalanced = np.where(balance, np.abs(violation), 0)
        worst = int((unbalanced if unbalanced.max() > 1e-6 else np.abs(violation)).argmax())
        name, where = rows.locate(worst)
        amount, count = abs(violation * problem.units.rows)[worst], (unbalanced > 1e-6).sum()
        place = _place(inputs, where)
        others = f" ({count} node-periods are out of balance)" if count > 1 else ""
        if name != "balance":
            mend = "Raise it." if capped[worst] else "Check the levels, ramps and setpoints there."
            return f"{name}{' at ' + place if place else ''} is missed by {amount:.6g}. {mend}"
        if violation[worst] > 0:
            return (
                f"{amount:.6g} MW of load cannot be served at {place}{others}. "
                "Add supply or lines, or give a value of lost load (voll)."
            )
        return (
            f"{amount:.6g} MW of forced supply cannot be absorbed at {place}{others}. "
            "Lower min_output or the setpoints, or add lines."
        )
    return f"the market has no solution, and {_SECONDS:g} s of analysis did not locate the cause."


def _place(inputs: Inputs, where: dict[str, object]) -> str:
    """Coordinates in words, the asset first. A lone year or scenario goes without saying."""
    parts = [
        f"{'line' if dimension == 'state' else dimension} {str(label)!r}"
        for dimension, label in reversed(where.items())
        if dimension != "side"
        and (dimension not in ("year", "scenario") or inputs.size(dimension) > 1)
    ]
    return ", ".join(parts)
