"""Why a market has no solution, in the case's own terms."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from gridplan._errors import CaseError, InfeasibleError, listing
from gridplan.bilevel._problem import Problem, UnboundedError
from gridplan.case._inputs import Inputs
from gridplan.solvers._arrays import Array
from gridplan.solvers._clock import Clock
from gridplan.solvers._elastic import least_violation
from gridplan.solvers._parts import Part
from gridplan.solvers._program import Program

_SECONDS = 60.0
_ON_LINES = ("security-limit", "security-sample", "security-width")
_LOCAL_LIMITS = {
    "local_interface-limit": "the import_limit or export_limit",
    "local_line-limit": "the capacity",
    "local_reverse-limit": "the capacity",
    "local_voltage-min": "voltage_min",
    "local_voltage-max": "voltage_max, which holds for a flow without losses,",
}
_UNKNOWN = f"the market has no solution, and {_SECONDS:g} s of analysis did not locate the cause."


@contextmanager
def explained(
    problem: Problem, inputs: Inputs, otherwise: Callable[[], str] | None = None
) -> Iterator[None]:
    """Reword the errors of the bilevel layer. ``otherwise`` knows causes beyond its rows."""
    try:
        yield
    except UnboundedError:
        raise CaseError(
            "The market is unbounded: something gains without limit. Look for a negative cost, or "
            "a bid without a slope, on an asset whose capacity or capacity_max is infinite."
        ) from None
    except InfeasibleError:
        lead = "No plan is feasible. At best, " if problem.leader_columns.any() else ""
        reason = diagnosis(problem, inputs) or (otherwise() if otherwise else _UNKNOWN)
        raise InfeasibleError(lead + reason if lead else sentence(reason)) from None


def sentence(reason: str) -> str:
    return reason[0].upper() + reason[1:]


def diagnosis(problem: Problem, inputs: Inputs) -> str | None:
    """Loosen more and more rows until the market has a solution, and name those that gave way."""
    program, rows, clock = problem.program, problem.rows, Clock.lasting(_SECONDS)
    if len(program.products):  # Those are the tariffs', and no part of the market.
        program = replace(program.relaxed(), integer=program.integer, gates=program.gates)
    bounds = program.bounds
    if (crossed := bounds.lower > bounds.upper + 1e-7).any():
        name, where = problem.columns.locate(int(crossed.argmax()))
        return (
            f"{name} at {_place(inputs, where)} has no value within its limits. "
            "Check its setpoint or angle limit against its capacity."
        )
    balance = rows.within(["balance"])
    capped = rows.within([name for name in rows.blocks if name.startswith("emission")])
    secured = rows.within([name for name in _ON_LINES if name in rows.blocks])
    none, load = np.zeros(len(balance)), np.where(balance, bounds.row_lower.clip(min=0), 0)
    caps, nodes, rest = (
        np.where(mask, np.inf, 0) for mask in (capped, balance, ~problem.leader_rows)
    )
    if secured.any():
        violation = least_violation(program, np.where(secured, np.inf, 0), none, clock)
        if violation is not None:
            violation = violation * problem.units.rows
            return _insecure(problem, inputs, violation) if violation.max() > 1e-9 else None
        program = program.bounded(row_lower=np.where(secured, -np.inf, bounds.row_lower))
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
            if name.startswith(("nomination", "interface")):
                return (
                    f"the bids at {place} miss its import_limit or export_limit by "
                    f"{amount:.6g} MW. Widen it."
                )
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
    return None


def local_diagnosis(problem: Problem, part: Part, program: Program) -> str:
    """Which limit of one local market gives way, if only one kind may, or else any."""
    rows, clock = problem.rows, Clock.lasting(_SECONDS)
    if (crossed := program.bounds.lower > program.bounds.upper).any():
        unit = problem.columns.locate(int(part.columns[crossed.argmax()]))[1]["unit"]
        return f"meets the setpoint of unit {str(unit)!r}, which is outside its limits. Mend one."
    present = [name for name in _LOCAL_LIMITS if name in rows.blocks]
    for names in (*([name] for name in present), present):
        loose = np.where(rows.within(names)[part.rows], np.inf, 0)
        violation = least_violation(program, loose, loose, clock) if loose.any() else None
        if violation is not None and np.abs(violation).max() > 1e-9:
            name, where = rows.locate(int(part.rows[worst := np.abs(violation).argmax()]))
            dimension, label = list(where.items())[-1]
            limit = (
                program.bounds.row_lower[worst]
                if violation[worst] > 0
                else program.bounds.row_upper[worst]
            )
            values, unit = np.array([limit, limit - violation[worst]]), "MW"
            if dimension == "local_node":
                values, unit = np.sqrt(values.clip(min=0)), "p.u."
            return (
                f"meets {_LOCAL_LIMITS[name]} at {dimension.replace('_', ' ')} {str(label)!r}: it "
                f"is {abs(values[0]):.4g} {unit}, and the nearest dispatch has "
                f"{abs(values[1]):.4g}. Widen the limit, or add flexible units."
            )
    return (
        "exists: the load is beyond what any power flow can carry. Check its size in MW, the "
        "impedances in ohms and the voltage in kV."
    )


def _insecure(problem: Problem, inputs: Inputs, violation: Array) -> str:
    places = [problem.rows.locate(int(row))[1] for row in np.flatnonzero(violation > 1e-6)]
    worst = problem.rows.locate(int(violation.argmax()))[1]
    others = sorted({str(place["line"]) for place in places} - {str(worst["line"])})
    return (
        f"no dispatch meets the chance constraint at {_place(inputs, worst)}, which lacks room for "
        f"the errors and radius / risk{f' (so does {listing(others)})' if others else ''}. "
        "Lower the radius, raise the risk, or add capacity."
    )


def _place(inputs: Inputs, where: dict[str, object]) -> str:
    """Coordinates in words, the asset first. A lone year or scenario goes without saying."""
    parts = [
        f"{'line' if dimension == 'state' else dimension} {str(label)!r}"
        for dimension, label in reversed(where.items())
        if dimension not in ("side", "rank")
        and (dimension not in ("year", "scenario") or inputs.size(dimension) > 1)
    ]
    return ", ".join(parts)
