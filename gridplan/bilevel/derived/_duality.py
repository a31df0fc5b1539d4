"""What duality says about products of multipliers and quantities.

At a follower's optimum, each multiplier times its limit's slack is zero, and so is each variable
times its stationarity condition. Summed, these identities give the duality gap.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from gridplan.bilevel.derived._conditions import Conditions
from gridplan.bilevel.derived._form import Form
from gridplan.bilevel.derived._linearisation import TRUSTED
from gridplan.bilevel.derived._propagation import extent, propagate
from gridplan.solvers._arrays import Array, picking
from gridplan.solvers._labels import Origin
from gridplan.solvers._products import Products


@dataclass(frozen=True)
class Identities:
    """``linear @ x`` plus the row's ``products`` is zero. Each concerns the column ``anchors``."""

    linear: sp.csr_array
    products: Products
    anchors: Array


def identities(conditions: Conditions) -> Identities:
    """One for each limit, where a whole cone counts as one, and one for each follower's column."""
    problem, limits, duals = conditions.problem, conditions.limits, conditions.duals
    goal, weights, size = (
        problem.follower_objective,
        conditions.weights,
        conditions.form.program.size,
    )
    count, own = len(duals), np.flatnonzero(~problem.leader_columns)
    of_limit, of_column = np.arange(count), count + (~problem.leader_columns).cumsum() - 1
    of_limit[limits.cones.members] = limits.cones.head_columns[limits.cones.cone]

    a, b, h = (sp.coo_array(matrix) for matrix in (limits.matrix, limits.own, goal.hessian))
    products = (
        Products(of_limit[a.row], duals[a.row], a.col, weights[a.row] * a.data)
        + Products(of_column[b.col], duals[b.row], b.col, -weights[b.row] * b.data)
        + Products(of_column[h.row], h.row, h.col, h.data)
    )
    linear = picking(np.r_[duals, own], size, np.r_[-weights * limits.values, goal.linear[own]])
    scale = conditions.scale
    return Identities(scale * linear, products.times(scale), np.r_[limits.anchors, own])


def with_no_gap(conditions: Conditions) -> Form:
    """A row for each player, or each game, that holds the duality gap at zero."""
    problem, found = conditions.problem, identities(conditions)
    interwoven = problem.is_game or (
        len(problem.players) > 1 and problem.follower_objective.hessian.nnz
    )
    group = (problem.blocks if interwoven else problem.column_owner)[found.anchors]
    _, first, group = np.unique(group, return_index=True, return_inverse=True)
    origin = Origin(problem.players, problem.column_owner[found.anchors[first]], "-duality-gap")
    linear = picking(group, len(first)).T @ found.linear
    products = found.products.in_rows(group[found.products.row]).summed()
    return conditions.form.with_rows(origin, linear, -np.inf, 0, products)


def with_gap_cuts(conditions: Conditions) -> Form:
    """A linear row for each independent program, which the duality gap's being zero implies.

    The objective is at most the dual's, with each limit where the leader makes it tightest. This
    bounds the duals wherever the program keeps some room then, and tightens every relaxation.
    """
    problem, limits, form = conditions.problem, conditions.limits, conditions.form
    if problem.is_game:
        return form
    goal, own, size = problem.follower_objective, ~problem.leader_columns, form.program.size
    least, most = extent(limits.matrix - limits.own, *propagate(problem.program, problem.rivals))
    tightest = limits.values - np.where(limits.side > 0, least, most)
    usable = np.abs(tightest) <= TRUSTED * (abs(limits.own) @ form.sizes[: len(own)])
    usable &= (limits.side != 0) | (least == most)
    blocks = problem.blocks[limits.anchors]
    barred = np.r_[blocks[~usable], problem.blocks[abs(goal.hessian) @ ~own > 0]]
    kept, first = np.unique(np.where(limits.side != 0, blocks, -1), return_index=True)
    wanted = (kept >= 0) & ~np.isin(kept, barred)

    slopes = np.r_[goal.linear[own], -conditions.weights * np.where(usable, tightest, 0)]
    places = np.r_[problem.blocks[own], blocks], np.r_[np.flatnonzero(own), conditions.duals]
    matrix = sp.csr_array((slopes, places), (problem.blocks.max(initial=0) + 1, size))[kept[wanted]]
    matrix.eliminate_zeros()
    players = problem.column_owner[limits.anchors[first[wanted]]]
    # Divided so, the row's tolerance is relative to a typical quantity.
    scale = conditions.scale / (64 if problem.is_scaled else 1)
    return form.with_rows(
        Origin(problem.players, players, "-duality-cut"), scale * matrix, -np.inf, 0
    )
