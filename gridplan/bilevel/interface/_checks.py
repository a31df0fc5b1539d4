"""What a bilevel model may not be. Each refusal names the block and a way forward."""

import linopy
import numpy as np
import xarray as xr

from gridplan._errors import CaseError, listing
from gridplan.bilevel._hierarchy import Hierarchy, Level
from gridplan.bilevel._lowering import lower
from gridplan.bilevel._problem import Problem
from gridplan.bilevel._statement import LEADER, Statement
from gridplan.bilevel.interface._origins import require_own
from gridplan.solvers._arrays import downward_column, row_of


def require_separable(level: Level, name: str, labels: xr.DataArray) -> None:
    if level.separate is not None and level.separate not in labels.dims:
        raise CaseError(
            f"{name!r} lacks the dimension {level.separate!r}, along which follower "
            f"{level.name!r} separates. Give it that dimension, or give it to another level."
        )


def require_continuous(variable: linopy.Variable, level: Level, hierarchy: Hierarchy) -> None:
    kinds = variable.attrs
    if kinds.get("semi_continuous") or "sos_type" in kinds:
        raise CaseError(
            f"Variable {variable.name!r} is semi-continuous or in a special ordered set. "
            "Write that with binary variables of the leader."
        )
    if level is not hierarchy.leader and (kinds["binary"] or kinds["integer"]):
        raise CaseError(
            f"Variable {variable.name!r} of follower {level.name!r} is integer, but a follower "
            "must be convex. Give the variable to the leader, or make it continuous."
        )


def checked(hierarchy: Hierarchy) -> tuple[Statement, Problem]:
    """The model in matrix form, as it is now: blocks may have been edited in place."""
    _require_complete(hierarchy)
    statement = hierarchy.statement()
    _require_finite(statement)
    _require_apart(hierarchy, statement)
    problem = lower(statement)
    _require_convex(statement, problem)
    if problem.is_game and problem.has_cones:
        raise CaseError(
            "The followers depend on each other and have cones, which no method here solves. "
            "Join them into one follower, or solve one after the other."
        )
    return statement, problem


def _require_complete(hierarchy: Hierarchy) -> None:
    hierarchy.prune()
    model, leader, levels = hierarchy.model, hierarchy.leader, hierarchy.levels
    if not hierarchy.followers:
        raise CaseError("The model has no follower. Add one with add_follower.")
    stray = set(model.variables) - {*hierarchy.products, *hierarchy.duals.values()}
    stray -= {name for level in levels for name in level.variables}
    stray |= set(model.constraints) - {name for level in levels for name in level.constraints}
    if stray:
        raise CaseError(
            f"{listing(sorted(stray))} was added to the linopy model directly. "
            "Add blocks through the leader or a follower."
        )
    for level in levels:
        require_own(f"The objective of {level.name!r}", level.objective, model)
        for name in level.variables:
            require_continuous(model.variables[name], level, hierarchy)
    for level in hierarchy.followers:
        if not level.variables:
            raise CaseError(
                f"Follower {level.name!r} has no variables. Add some with add_variables."
            )
        if level.objective is None:
            raise CaseError(
                f"Follower {level.name!r} has no objective. Give it one with add_objective."
            )
        if level.separate is not None:
            _require_same_labels(level, level.separate, level.objective.const)
    if leader.objective is None and leader.variables:
        raise CaseError("The leader has no objective. Give it one with m.leader.add_objective.")


def _require_same_labels(level: Level, dimension: str, objective: xr.DataArray) -> None:
    blocks = {name: level.model.constraints[name].labels for name in level.constraints}
    for name in level.variables:
        require_separable(level, name, level.model.variables[name].labels)
    for name, block in blocks.items():
        require_separable(level, name, block)
    if dimension in objective.dims:
        blocks["its objective"] = objective
    members = level.players(0).get_index(dimension)
    for name, block in blocks.items():
        if len(extra := block.get_index(dimension).difference(members)):
            raise CaseError(
                f"Follower {level.name!r} has no variables for {dimension} {listing(extra)}, "
                f"which {name} has. Use the same labels."
            )


def _require_finite(statement: Statement) -> None:
    program, bounds = statement.program, statement.program.bounds
    if (bad := ~(bounds.lower < np.inf) | ~(bounds.upper > -np.inf)).any():
        where = statement.columns.describe(int(bad.argmax()))
        raise CaseError(f"A bound of {where} is NaN or the wrong infinity. Mend it, or use mask.")
    bad = ~(bounds.row_lower < np.inf) | ~(bounds.row_upper > -np.inf)
    bad[row_of(program.matrix)[~np.isfinite(program.matrix.data)]] = True
    bad[program.products.row[~np.isfinite(program.products.weight)]] = True
    if bad.any():
        where = statement.rows.describe(int(bad.argmax()))
        raise CaseError(f"Constraint {where} has a NaN or an infinity. Mend it, or use mask.")
    goal, terms = program.objective, statement.objectives
    if (bad := ~np.isfinite(terms.weight)).any():
        whose = f"follower {statement.players.describe(terms.row[bad][0])}"
    elif not np.isfinite(np.r_[goal.linear, goal.hessian.data, goal.constant]).all():
        whose = "the leader"
    else:
        return
    raise CaseError(f"The objective of {whose} has a NaN or an infinity. Mend its coefficients.")


def _require_apart(hierarchy: Hierarchy, statement: Statement) -> None:
    """A summed objective must fall apart, and nobody may take their own dual as given."""
    program, terms = statement.program, statement.objectives
    owner = np.append(statement.column_owner, LEADER)
    for level in hierarchy.followers:
        if (
            level.separate is not None
            and level.objective is not None
            and level.separate not in level.objective.const.dims
        ):
            own = np.isin(owner, statement.players.blocks[level.name].values)
            mine = terms[np.isin(terms.row, statement.players.blocks[level.name].values)]
            joint = own[mine.first] & own[mine.second] & (owner[mine.first] != owner[mine.second])
            if joint.any():
                where = statement.columns.describe(mine.first[joint][0])
                raise CaseError(
                    f"The objective of follower {level.name!r} multiplies variables of two "
                    f"{level.separate} labels, at {where}. "
                    f"Give each its own objective by keeping the dimension {level.separate!r}."
                )
    whose = np.full(program.size + 1, -2)
    whose[statement.dual_columns], whose[-1] = statement.row_owner, -2
    rows = np.r_[row_of(program.matrix), np.tile(program.products.row, 2)]
    users = np.r_[statement.row_owner[rows], np.tile(terms.row, 2)]
    used = np.r_[
        program.matrix.indices,
        program.products.first,
        program.products.second,
        terms.first,
        terms.second,
    ]
    if (own := whose[used] == users).any():
        raise CaseError(
            f"Follower {statement.players.describe(users[own][0])} uses its own dual "
            f"{statement.columns.describe(used[own][0])}. Only the leader or another follower can."
        )


def _require_convex(statement: Statement, problem: Problem) -> None:
    hessian, owner = problem.follower_objective.hessian.copy(), problem.column_owner
    hessian.data *= owner[row_of(hessian)] == owner[hessian.indices]
    hessian.eliminate_zeros()
    if (column := downward_column(hessian)) is not None:
        shape = "convex" if statement.signs[owner[column]] > 0 else "concave"
        whose, where = statement.players.describe(owner[column]), problem.columns.describe(column)
        raise CaseError(
            f"The objective of follower {whose} is not {shape} in {where}. Check the sense and "
            "the signs of its products, or give one factor to the leader."
        )
