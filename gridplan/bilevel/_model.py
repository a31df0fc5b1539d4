"""A leader and a follower, written with linopy's own variables and expressions."""

from dataclasses import replace
from typing import Any, Literal

import linopy
import numpy as np
import xarray as xr

from gridplan.bilevel._problem import Problem
from gridplan.bilevel._scaling import Units
from gridplan.solvers._compile import Expression, compile_model
from gridplan.solvers._program import Array


class Level:
    """The variables, constraints and objective of one decision maker."""

    def __init__(self, model: linopy.Model) -> None:
        self.model = model
        self.variables: list[str] = []
        self.constraints: list[str] = []
        self.gates: list[Array] = []
        self.objective: Expression | None = None
        self.sign = 1

    def add_variables(self, *args: Any, **kwargs: Any) -> linopy.Variable:
        variable = self.model.add_variables(*args, **kwargs)
        self.variables.append(variable.name)
        return variable

    def add_constraints(self, *args: Any, **kwargs: Any) -> None:
        self.constraints.append(self.model.add_constraints(*args, **kwargs).name)

    def add_finished(self, name: str, data: xr.Dataset) -> Array:
        """Add variables or constraints whose fields have their final shape, and number them.

        ``labels`` comes in as 0 for each element that exists and -1 for each that is masked.
        linopy's own methods align and broadcast each field again, which takes 15 ms a block and
        would be a third of a small run. This does their bookkeeping and no more.
        """
        model, constraints = self.model, "rhs" in data
        counter = "_cCounter" if constraints else "_xCounter"
        start, labels = getattr(model, counter), data.variables["labels"].values
        setattr(model, counter, start + labels.size)
        labels += (labels == 0) * (start + np.arange(labels.size).reshape(labels.shape))
        data.attrs["label_range"] = (start, start + labels.size)
        if constraints:
            model.constraints.add(linopy.Constraint(data, model, name, skip_broadcast=True))
        else:
            model.variables.add(linopy.Variable(data, model, name, skip_broadcast=True))
        (self.constraints if constraints else self.variables).append(name)
        return labels

    def add_gates(self, variables: Array, binaries: Array) -> None:
        """Hold variables at zero while their binaries are, with no big-M. Both are labels."""
        self.gates.append(np.column_stack([variables, binaries]))

    def add_objective(self, expression: Expression, sense: Literal["min", "max"] = "min") -> None:
        self.objective, self.sign = expression, {"min": 1, "max": -1}[sense]


class Bilevel:
    """The leader decides, then the follower optimises. Its ties go to the leader.

    The follower is a linear or convex quadratic program, with the leader's variables on its
    right-hand sides. The leader's variables are binary or continuous, and its constraints use only
    the binary ones. A leader without an objective shares the follower's.
    """

    def __init__(self) -> None:
        self.model = linopy.Model()
        self.leader = Level(self.model)
        self.follower = Level(self.model)

    def compile(self) -> Problem:
        leader, follower = self.leader, self.follower
        if follower.objective is None:
            raise ValueError("The follower has no objective.")
        compiled = compile_model(self.model)
        reaction = follower.sign * compiled.function(follower.objective)
        goal, sign = reaction, follower.sign
        if leader.objective is not None:
            goal, sign = leader.sign * compiled.function(leader.objective), leader.sign
        pairs = compiled.columns.positions(np.vstack([np.empty((0, 2), int), *follower.gates]))
        gates = np.column_stack([pairs, np.zeros(len(pairs), int)])
        program = replace(compiled.program, objective=goal, gates=gates)
        problem = Problem(
            program=program,
            follower_objective=reaction,
            units=Units.plain(program),
            leader_columns=compiled.columns.within(leader.variables),
            leader_rows=compiled.rows.within(leader.constraints),
            leader_sign=sign,
            follower_sign=follower.sign,
            columns=compiled.columns,
            rows=compiled.rows,
        )
        # The simplex method scales for itself, and keeps more digits without help.
        return problem.scaled() if reaction.hessian.nnz else problem
