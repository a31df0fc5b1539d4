"""A problem in units that suit the solvers."""

from dataclasses import replace

import numpy as np

from gridplan.bilevel._problem import Problem
from gridplan.bilevel._scaling import DISTANT, Units, balance, balance_by, typical
from gridplan.bilevel.derived._propagation import extent, propagate
from gridplan.solvers._arrays import largest, row_of


def scaled(problem: Problem) -> Problem:
    """With quantities and the followers' costs at about a hundred."""
    if problem.is_scaled:
        return problem
    units = Units.suiting(problem.program, problem.follower_objective)
    return replace(_rescaled(problem, units), is_scaled=True)


def conditioned(problem: Problem) -> Problem:
    """Scaled, and with every row and objective balanced: no factor that a user wrote matters."""
    return _with_leader_balanced(_without_idle_limits(scaled(_with_followers_balanced(problem))))


def _rescaled(problem: Problem, units: Units) -> Problem:
    """In these units, except that each dual's column follows its row."""
    priced, columns = problem.dual_columns >= 0, units.columns.copy()
    if priced.any():
        columns[problem.dual_columns[priced]] = replace(problem, units=units).dual_units[priced]
        units = replace(units, columns=columns)
    return replace(
        problem,
        program=units.program(problem.program),
        follower_objective=units.reaction(problem.follower_objective),
        units=problem.units * units,
    )


def _with_followers_balanced(problem: Problem) -> Problem:
    """With their rows, and each independent part of their objectives, at about one."""
    program, own, goal = problem.program, problem.own_matrix, problem.follower_objective
    rows = balance(largest(row_of(own), own.data, program.height))
    curvature = largest(row_of(goal.hessian), goal.hessian.data, program.size)
    slopes = np.where(problem.leader_columns, 0, np.maximum(np.abs(goal.linear), curvature))
    shares = balance_by(problem.blocks, slopes, program.size)[problem.blocks]
    return _rescaled(problem, replace(Units.plain(program), rows=rows, shares=shares))


def _with_leader_balanced(problem: Problem) -> Problem:
    """A continuous variable is at about 64 by now, and an integer at about one."""
    program, goal = problem.program, problem.program.objective
    matrix, products, height = program.matrix, program.products, program.height
    sizes = largest(row_of(matrix), matrix.data * ~program.integer[matrix.indices], height)
    sizes = np.maximum(sizes, largest(products.row, 64 * products.weight, height))
    sizes = np.where(sizes > 0, sizes, largest(row_of(matrix), matrix.data, height))
    slopes = np.r_[goal.linear * np.where(program.integer, 1 / 64, 1), 64 * goal.hessian.data]
    rows, leader = (
        np.where(problem.anchors < 0, balance(sizes), 1),
        balance(np.array(typical(slopes))),
    )
    return _rescaled(problem, replace(Units.plain(program), rows=rows, leader=float(leader)))


def _without_idle_limits(problem: Problem) -> Problem:
    """Limits that stand in for infinity swamp their rows' digits. Those that cannot bind go."""
    program, limits = problem.program, vars(problem.program.bounds)
    far = {
        name: np.isfinite(values) & (np.abs(values) > DISTANT) for name, values in limits.items()
    }
    if not any(mask.any() for mask in far.values()):
        return problem
    ends = dict(zip(limits, [-np.inf, np.inf] * 2, strict=True))
    opened = {name: np.where(far[name], ends[name], limits[name]) for name in limits}
    lower, upper = propagate(program.bounded(**opened))
    least, most = extent(program.matrix, lower, upper)
    linear, whole = ~program.curved_rows, program.integer
    idle = {
        "lower": (lower > limits["lower"]) & ~whole,
        "upper": (upper < limits["upper"]) & ~whole,
        "row_lower": (least > limits["row_lower"]) & linear & np.isinf(limits["row_upper"]),
        "row_upper": (most < limits["row_upper"]) & linear & np.isinf(limits["row_lower"]),
    }
    kept = {name: np.where(idle[name], opened[name], limits[name]) for name in limits}
    return replace(problem, program=program.bounded(**kept))
