"""A linear relaxation of the followers' optimality, where prices multiply their variables.

Each such product becomes a variable between McCormick's four planes, which are as tight as the
factors' bounds. The duality gap is then linear, but for the followers' own squares.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from gridplan.bilevel.derived._conditions import Conditions
from gridplan.bilevel.derived._duality import identities
from gridplan.bilevel.derived._form import Form
from gridplan.bilevel.derived._linearisation import TRUSTED
from gridplan.solvers._arrays import Array, picking, widened
from gridplan.solvers._clock import Clock
from gridplan.solvers._convexity import is_convex
from gridplan.solvers._highs import HighsSession
from gridplan.solvers._labels import Origin
from gridplan.solvers._products import Products
from gridplan.solvers._program import Bounds, Function, Program, Solution

# For each plane: the side of the box for either factor, and whether the product is above it.
_CORNERS = np.array([[0, 0, 1], [1, 1, 1], [0, 1, -1], [1, 0, -1]])


class Envelope:
    """A box is an array of the lower and the upper bounds of the conditions' columns.

    ``form`` extends the one given by the products' columns ``paid`` and the gap's rows. Squares
    stand in those by their tangents at ``x``.
    """

    def __init__(self, conditions: Conditions, form: Form, x: Array | None) -> None:
        problem, found, size = conditions.problem, identities(conditions), form.program.size
        blocks = problem.blocks[found.anchors]
        _, first, block = np.unique(blocks, return_index=True, return_inverse=True)
        terms = found.products.in_rows(block[found.products.row]).summed()
        prices = np.pad(problem.leader_columns & ~problem.is_dual, (0, size - problem.program.size))
        squares, terms = terms[~terms.touching(prices)], terms[terms.touching(prices)]
        self.factors, keys = (
            np.array([terms.first, terms.second]),
            terms.first * size + terms.second,
        )
        origin = Origin(form.columns, np.where(prices[terms.first], *self.factors[::-1]), "-paid")
        form, self.paid = form.with_columns(origin, sizes=form.sizes[self.factors].prod(axis=0))
        priced = terms.touching(
            np.pad(problem.steering & problem.in_objectives, (0, size - problem.program.size))
        )
        self.priced, bounds = np.unique(self.factors[:, priced]), conditions.form.program.bounds
        self.whole = np.array([bounds.lower, bounds.upper])
        self.weights, width = np.abs(terms.weight), form.program.size

        own = form.program.products.summed()
        own_keys = own.first * size + own.second
        known, order = np.isin(own_keys, keys), np.argsort(keys)
        columns = self.paid[order[np.searchsorted(keys[order], own_keys[known])]]
        matrix = form.program.matrix
        matrix = matrix + sp.csr_array((own.weight[known], (own.row[known], columns)), matrix.shape)
        form = form.having(matrix=matrix, products=own[~known])

        self.point = np.zeros(width)
        if x is not None:
            self.point[: problem.program.size] = x[: problem.program.size]
        gap = widened(sp.csr_array(picking(block, len(first)).T @ found.linear), width)
        gap += sp.csr_array((terms.weight, (terms.row, self.paid)), gap.shape)
        gap += squares.jacobian(self.point, len(first))
        curved = np.bincount(squares.row, minlength=len(first)) > 0
        most = squares.values(self.point, len(first)) + 1e-6 * curved
        players = Origin(problem.players, problem.column_owner[found.anchors[first]], "-priced-gap")
        # Divided so, the row's tolerance is relative to a typical quantity.
        self.form = form.with_rows(players, gap / 64, np.where(curved, -np.inf, 0), most / 64)
        self.is_linear = not (
            curved.any() or len(own[~known]) or form.program.objective.hessian.nnz
        )

    def within(self, box: Array) -> Form:
        slopes, lower, upper = self.planes(box)
        form, bounds, size = self.form, self.form.program.bounds, box.shape[1]
        form = form.bounded(np.r_[box[0], bounds.lower[size:]], np.r_[box[1], bounds.upper[size:]])
        paid, width = np.tile(self.paid, 4), form.program.size
        matrix = picking(paid, width)
        for factor, slope in zip(self.factors, slopes, strict=True):
            matrix += picking(np.tile(factor, 4), width, slope)
        return form.with_rows(Origin(form.columns, paid, "-envelope"), matrix, lower, upper)

    def planes(self, box: Array) -> tuple[Array, Array, Array]:
        """Each row's coefficients of the two factors, and its limits."""
        corner = box[_CORNERS.T[:2, :, None], self.factors[:, None]].reshape(2, -1)
        known, above = np.isfinite(corner).all(axis=0), _CORNERS[:, 2].repeat(len(self.paid)) > 0
        corner = np.where(known, corner, 0)
        level = -corner.prod(axis=0)
        lower, upper = (
            np.where(known & above, level, -np.inf),
            np.where(known & ~above, level, np.inf),
        )
        return -corner[::-1], lower, upper

    def errors(self, x: Array) -> Array:
        """What each product's variable is off by, as a part of the gap."""
        return self.weights * np.abs(x[self.paid] - x[self.factors].prod(axis=0))


class Boxed:
    """An envelope's linear program, on a solver that stays loaded from box to box."""

    def __init__(self, envelope: Envelope, box: Array) -> None:
        program = _by_tangents(envelope.within(box).program, envelope.point)
        self.envelope, self._goal = envelope, program.objective
        self._rows = np.arange(program.height - 4 * len(envelope.paid), program.height)
        free = np.full(1, np.inf)
        self._program = program.with_rows(sp.csr_array([self._goal.linear]), -free, free)
        self._session, self._slopes = HighsSession(self._program), envelope.planes(box)[0]

    def solve(self, box: Array, clock: Clock, cutoff: float = np.inf) -> Solution:
        slopes, *limits = self.envelope.planes(box)
        factor, row = np.nonzero(slopes != self._slopes)
        columns = np.tile(self.envelope.factors, 4)[factor, row]
        self._session.change(self._rows[row], columns, slopes[factor, row])
        bounds, self._slopes = (
            [values.copy() for values in vars(self._program.bounds).values()],
            slopes,
        )
        for side in (0, 1):
            bounds[side][: box.shape[1]], bounds[2 + side][self._rows] = box[side], limits[side]
        bounds[3][-1] = cutoff - self._goal.constant
        return self._session.solve(Bounds(*bounds), clock)

    def closed_in(self, cutoff: float, rounds: int, clock: Clock) -> tuple[Array, float]:
        """A box around all equilibria below the cutoff, and a bound on the objective."""
        box, bound, before = self.envelope.whole, -np.inf, np.array(np.inf)
        for done in range(rounds + 1):
            bound = max(bound, min(cutoff, self.solve(box, clock).bound))
            widths = np.diff(box[:, self.envelope.priced], axis=0)
            stalled = done and not (widths < 0.8 * before).any()
            if done == rounds or stalled or bound >= cutoff or clock.expired:
                break
            box, before = self._narrowed(box, cutoff, clock), widths
        return box, bound

    def _narrowed(self, box: Array, cutoff: float, clock: Clock) -> Array:
        """With each price and quantity pushed as far as it goes below the cutoff."""
        box, sizes = box.copy(), self.envelope.form.sizes
        for column in self.envelope.priced[::-1]:
            for side, sign in enumerate((1, -1)):
                self._session.reprice(sign * (np.arange(self._program.size) == column) * 1.0)
                reach = self.solve(box, clock, cutoff).bound - self._goal.constant
                if abs(reach) <= TRUSTED * sizes[column]:
                    box[side, column] = sign * max(
                        sign * box[side, column], reach - 1e-6 * sizes[column]
                    )
        self._session.reprice(self._goal.linear)
        return box


def _by_tangents(program: Program, point: Array) -> Program:
    """A linear relaxation. A convex objective and convex rows give their tangents there."""
    goal, terms, bounds = program.objective, program.products, program.bounds
    if is_convex(program):
        level = terms.values(point, program.height)
        program = replace(
            program,
            matrix=program.matrix + terms.jacobian(point, program.height),
            products=Products(),
        ).bounded(row_lower=bounds.row_lower + level, row_upper=bounds.row_upper + level)
    slope = goal.gradient(point)
    goal = replace(Function.affine(slope), constant=float(goal(point) - slope @ point))
    return replace(program.relaxed(), objective=goal)
