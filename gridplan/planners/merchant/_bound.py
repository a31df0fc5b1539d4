"""A limit on the profit of a set of plans: that of a planner whom the markets obey."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from gridplan.bilevel._problem import Problem
from gridplan.bilevel.derived._forms import Forms
from gridplan.market._merit import add_merit_order
from gridplan.market._model import build_market
from gridplan.market._security import style_for
from gridplan.planners.merchant._years import Income
from gridplan.solvers._arrays import Array
from gridplan.solvers._choice import open_session
from gridplan.solvers._clock import Clock
from gridplan.solvers._program import Function, Program


@dataclass(frozen=True)
class Limit:
    """By year and state: its ``share`` in the relaxed plan, and the least ``loss`` of taking it."""

    profit: float
    share: Array | None = None
    loss: Array | None = None


class Relaxation:
    """All years on one warm solver, with lines that may be built in part.

    Where the market is linear, a stage whose income is known counts at no more than that.
    """

    def __init__(self, income: Income, solver: str | None) -> None:
        self.problem = problem = _obeyed(income)
        program, self._stages = Forms(problem).relaxation.program, income.stages
        self._offsets = np.array(
            [0.0 if income.fee else income.alone(years) for years in self._stages]
        )
        block, self._sizes = problem.columns.blocks.get("chosen"), np.empty(0)
        self._chosen = (
            np.full((income.inputs.size("year"), income.inputs.size("line")), -1)
            if block is None
            else block.values
        )
        if not program.objective.hessian.nnz:
            program = self._by_stage(program)
        self._program, self._session = program, open_session(program.relaxed(), solver, quick=True)

    def limit(self, possible: Array, incomes: Array, clock: Clock) -> Limit:
        """``incomes`` are by stage, and infinite where they are not known."""
        program, unit, live = self._program, self.problem.units.leader, self._chosen >= 0
        lower, upper = program.bounds.lower.copy(), program.bounds.upper.copy()
        upper[self._chosen[live]] = possible[live]
        bounded = np.isfinite(self._offsets).all()
        if len(self._sizes) and bounded:
            lower[-len(incomes) :] = (incomes + self._offsets) / unit / self._sizes
        found = self._session.solve(program.closed(lower, upper).bounds, clock)
        if found.status == "infeasible":
            return Limit(-np.inf)
        if found.x is None or found.status != "optimal" or not bounded:
            return Limit(np.inf)
        share, loss = np.where(live, found.x[self._chosen], 0), None
        if found.duals is not None:
            reduced = program.objective.gradient(found.x) - found.duals @ program.matrix
            loss = np.where(live, abs(unit) * reduced[self._chosen], 0)
        return Limit(unit * found.bound - self._offsets.sum(), share, loss)

    def _by_stage(self, program: Program) -> Program:
        """With a last column for each stage, which stands for its part of the objective."""
        columns, goal, count = self.problem.columns, program.objective, len(self._stages)
        years = {
            name: np.indices(block.shape)[block.dims.index("year")]
            for name, block in columns.blocks.items()
            if "year" in block.dims and count > 1
        }
        stage = np.pad(columns.vector(years).astype(int), (0, program.size - len(columns)))
        own = np.flatnonzero(~program.integer & (goal.linear != 0))
        parts = sp.csr_array((goal.linear[own], (stage[own], own)), (count, program.size))
        largest = abs(parts).max(axis=1).toarray().ravel()
        self._sizes, free = np.where(largest > 0, largest, 64) / 64, np.full(count, np.inf)
        rows = sp.hstack([sp.diags_array(-1 / self._sizes) @ parts, sp.eye_array(count)], "csr")
        least = np.pad([goal.constant], (0, count - 1)) / self._sizes
        program = program.with_columns(-free, free).with_rows(rows, least, free)
        linear = np.r_[np.where(program.integer[:-count], goal.linear, 0), self._sizes]
        return replace(program, objective=Function.affine(linear))


def _obeyed(income: Income) -> Problem:
    inputs, market = income.inputs, income.market
    band = income.band if income.fee else None
    model = build_market(inputs, market, planned=True, style=style_for(inputs, market), band=band)
    profit = model.welfare(market.carbon_price)
    if band is not None:
        add_merit_order(model, inputs, market, band)
        profit -= (band.price * inputs.weight * model.imbalance).total()
    return model.maximising(profit)
