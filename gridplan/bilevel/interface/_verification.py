"""The certificate of a bilevel point, from the model as written and a fresh solve.

Nothing here uses what the methods derived.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from gridplan.bilevel._certificate import certify
from gridplan.bilevel._scaling import Units, balance, balance_by, typical_quantity
from gridplan.bilevel._statement import LEADER, Statement
from gridplan.solvers._arrays import Array, largest, row_of
from gridplan.solvers._choice import solve
from gridplan.solvers._clock import Clock
from gridplan.solvers._program import Bounds, Function, Program, Solution


class Reaction:
    """What the followers face at a point: each one's program, with all else fixed there.

    The programs stand side by side in one, with each row and each player's costs at about one.
    """

    def __init__(self, statement: Statement, x: Array) -> None:
        program, owner, bounds = statement.program, statement.column_owner, statement.program.bounds
        self._statement, self._x, self.columns = statement, x, owner != LEADER
        slopes = sp.csr_array(program.matrix + program.products.jacobian(x, program.height))
        slopes.data *= statement.row_owner[row_of(slopes)] == owner[slopes.indices]
        slopes = slopes[:, self.columns]
        slopes.eliminate_zeros()
        self._rows = (np.diff(slopes.indptr) > 0) & (statement.row_owner != LEADER)
        y, self._owner, matrix = x[self.columns], owner[self.columns], slopes[self._rows]
        given = program.activity(x)[self._rows] - matrix @ y
        limits = Bounds(
            bounds.lower[self.columns],
            bounds.upper[self.columns],
            bounds.row_lower[self._rows] - given,
            bounds.row_upper[self._rows] - given,
        )
        objective, terms = self._objective()
        natural = Program.continuous(objective, matrix, limits, program.cones.on(self.columns))
        written = typical_quantity(program)
        quantity = float(balance(np.array(max(min(1.0, written), np.abs(y).max(initial=0) / 1e3))))
        terms += quantity * objective.hessian.diagonal()
        costs = balance_by(self._owner, terms, len(statement.players))
        rows = quantity * balance(largest(row_of(matrix), matrix.data, matrix.shape[0]))
        units = Units(np.full(len(y), quantity), rows, 1.0, quantity, costs[self._owner])
        self.program = replace(units.program(natural), objective=units.reaction(objective))
        self._y = y / quantity
        self._dual_units = (
            quantity * (statement.signs * costs)[statement.row_owner[self._rows]] / rows
        )

    def verified(self, duals: Array | None, clock: Clock) -> tuple[dict[str, float], Array]:
        """The residuals, and the duals that they hold for: those given, or else the fresh ones."""
        statement, fresh = self._statement, self._solved_afresh(clock)
        if duals is None:
            duals = np.zeros(statement.program.height)
            if fresh.duals is not None:
                duals[self._rows] = 0.0 + self._dual_units * fresh.duals
        residuals = dict(
            certify(self.program, self._y, duals[self._rows] / self._dual_units).residuals
        )
        residuals["follower_objective"] = np.inf
        if fresh.x is not None:
            goal, players = self.program.objective, len(statement.players)
            ours, theirs = (y * (goal.linear + goal.hessian @ y / 2) for y in (self._y, fresh.x))
            turnover = np.bincount(
                self._owner, np.abs(self._y * goal.linear) + np.abs(ours), players
            )
            loss = np.bincount(self._owner, ours - theirs, players) / turnover.clip(min=1)
            residuals["follower_objective"] = float(np.abs(loss).max(initial=0))
        residuals["leader_constraints"] = self._leader_violation()
        return residuals, duals

    def _objective(self) -> tuple[Function, Array]:
        """Each player's in its own columns, and the size of the terms that each slope sums."""
        statement, size = self._statement, len(self._x)
        terms, owner = statement.objectives, np.append(statement.column_owner, LEADER)
        terms, x = terms.times(statement.signs[terms.row]), np.append(self._x, 1)
        mine = np.array([owner[terms.first], owner[terms.second]]) == terms.row
        single = mine.sum(axis=0) == 1
        column = np.where(mine[0], terms.first, terms.second)[single]
        slope = (terms.weight * x[np.where(mine[0], terms.second, terms.first)])[single]
        linear, sizes = (np.bincount(column, v, size).astype(float) for v in (slope, np.abs(slope)))
        # What is left of a price less an equal cost is rounding, and must not look like a gain.
        linear[np.abs(linear) <= 1e-9 * sizes] = 0
        objective = Function(linear, terms[mine.all(axis=0)].hessian(size))
        return objective.on(self.columns), sizes[self.columns]

    def _solved_afresh(self, clock: Clock) -> Solution:
        """The limits give way to the point, whose own distance from them is measured apart."""
        program, bounds, rows = self.program, self.program.bounds, self.program.matrix @ self._y
        equal = bounds.row_lower == bounds.row_upper
        program = program.bounded(
            row_lower=np.where(equal, rows, np.minimum(bounds.row_lower, rows)),
            row_upper=np.where(equal, rows, np.maximum(bounds.row_upper, rows)),
        )
        if not (program.objective.hessian.nnz or len(program.cones)):
            return solve(program, clock)
        # Interior-point solvers work best with quantities and costs of about a hundred.
        quantity = float(balance(np.array(max(1.0, np.abs(self._y).mean()) / 64)))
        plain = Units.plain(program)
        units = replace(
            plain,
            columns=quantity * plain.columns,
            rows=quantity * plain.rows,
            leader=quantity / 64,
        )
        found = solve(units.program(program), clock)
        if found.x is None or found.duals is None:
            return found
        return replace(
            found, x=units.columns * found.x, duals=units.leader * found.duals / units.rows
        )

    def _leader_violation(self) -> float:
        """The worst of its rows, bounds, cones and integers, relative to the terms in each."""
        program, x, bounds = self._statement.program, self._x, self._statement.program.bounds
        sizes = np.abs(x).clip(min=1)
        terms = abs(program.matrix) @ sizes + replace(
            program.products, weight=np.abs(program.products.weight)
        ).values(sizes, program.height)
        rows, cones = program.activity(x), program.cones.on(~self.columns)
        members = x[~self.columns][cones.members]
        parts = [
            (
                np.maximum(bounds.row_lower - rows, rows - bounds.row_upper)
                / np.where(terms > 0, terms, 1)
            )[~self._rows],
            (np.maximum(bounds.lower - x, x - bounds.upper) / sizes)[~self.columns],
            np.abs(x - x.round())[program.integer],
            -cones.depth(members) / cones.norm(members).clip(min=1),
        ]
        return float(np.concatenate(parts).max(initial=0))
