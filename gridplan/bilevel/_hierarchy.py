"""Which blocks of one linopy model belong to which decision maker."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import linopy
import numpy as np
import pandas as pd
import xarray as xr

from gridplan.bilevel._statement import LEADER, Statement
from gridplan.solvers._arrays import Array
from gridplan.solvers._compile import Compiled, Expression, compile_model, labelled_terms, register
from gridplan.solvers._cones import Cones
from gridplan.solvers._labels import Labels
from gridplan.solvers._products import Products
from gridplan.solvers._program import Function


@dataclass
class Level:
    """The blocks of the leader or of a follower.

    A follower that is ``separate`` along a dimension is one player for each label there. A
    ``provisional`` objective gives way to the next one.
    """

    model: linopy.Model
    name: str
    separate: str | None = None
    variables: list[str] = field(default_factory=list)
    constraints: list[str] = field(default_factory=list)
    gates: list[Array] = field(default_factory=list)
    objective: Expression | None = None
    sign: int = 1
    provisional: bool = False

    def add_finished(self, name: str, data: xr.Dataset) -> Array:
        (self.constraints if "rhs" in data else self.variables).append(name)
        return register(self.model, name, data)

    def add_gates(self, variables: Array, binaries: Array) -> None:
        """Hold variables at zero while their binaries are, with no big-M. Both are labels."""
        self.gates.append(np.column_stack([variables, binaries]))

    def maximise(self, expression: Expression) -> None:
        self.objective, self.sign = expression, -1

    def players(self, first: int) -> xr.DataArray:
        if self.separate is None:
            return xr.DataArray(first)
        indexes = [
            self.model.variables[name].labels.get_index(self.separate) for name in self.variables
        ]
        members = pd.Index(indexes[0].append(indexes[1:]).unique(), name=self.separate)
        return xr.DataArray(first + np.arange(len(members)), [members])


class Hierarchy:
    """A leader and its followers. Nothing is checked here: the public interface does that.

    What linopy cannot hold is kept by its labels. ``duals`` names the variable that stands for a
    constraint's dual. ``products`` has the terms that each placeholder variable stands for, in the
    row of its label. ``cones`` has a row of members for each cone, with the head first. ``parts``
    names the variables and constraints that exist only for the sake of a constraint.
    """

    def __init__(self) -> None:
        self.model = linopy.Model()
        self.leader = Level(self.model, "leader")
        self.followers: list[Level] = []
        self.duals: dict[str, str] = {}
        self.products: dict[str, Products] = {}
        self.cones: dict[str, Array] = {}
        self.parts: dict[str, list[str]] = {}

    @property
    def levels(self) -> list[Level]:
        return [self.leader, *self.followers]

    def shown(self, names: Iterable[str]) -> list[str]:
        """Those of the names that the user gave."""
        hidden = {name for parts in self.parts.values() for name in parts}
        return [name for name in names if name not in hidden]

    def prune(self) -> None:
        """Forget the blocks that were removed from the linopy model, and remove their parts."""
        variables, constraints = self.model.variables, self.model.constraints
        while gone := [name for name in (*self.parts, *self.duals) if name not in constraints]:
            for name in [*self.parts.pop(gone[0], []), self.duals.pop(gone[0], "")]:
                if name in variables:
                    variables.remove(name)
                if name in constraints and gone[0] in self.cones:
                    constraints.remove(name)
        self.duals = {name: dual for name, dual in self.duals.items() if dual in variables}
        self.products = {name: terms for name, terms in self.products.items() if name in variables}
        self.cones = {name: members for name, members in self.cones.items() if name in constraints}
        for level in self.levels:
            level.variables = [name for name in level.variables if name in variables]
            level.constraints = [name for name in level.constraints if name in constraints]

    def add_follower(self, name: str, separate: str | None = None) -> Level:
        self.followers.append(Level(self.model, name, separate))
        return self.followers[-1]

    def statement(self) -> Statement:
        """A leader without an objective shares that of an only follower."""
        unused = self._unused_duals()
        compiled = compile_model(self.model, {*self.products, *unused})
        columns, rows = compiled.columns.labels, compiled.rows.labels
        column_owner, row_owner = np.full(len(columns) + 1, LEADER), np.full(len(rows) + 1, LEADER)
        players, signs, objectives = {}, np.empty(0, int), Products()
        for level in self.followers:
            players[level.name] = members = level.players(len(signs))
            signs = np.r_[signs, np.full(members.size, level.sign)]
            for name in level.variables:
                column_owner[columns.blocks[name].values] = _owner(members, columns.blocks[name])
            for name in level.constraints:
                row_owner[rows.blocks[name].values] = _owner(members, rows.blocks[name])
            column_owner[-1] = LEADER
            objectives += _objective(compiled, level, members, column_owner)

        dual_columns = np.full(len(rows) + 1, -1)
        for name, dual in self.duals.items():
            if dual not in unused:
                dual_columns[rows.blocks[name].values] = columns.blocks[dual].values
        shared = self.leader.objective is None and len(self.followers) == 1
        head = self.followers[0] if shared else self.leader
        goal = Function.affine(np.zeros(len(columns)))
        if head.objective is not None:
            goal = head.sign * compiled.function(head.objective)
        return Statement(
            program=replace(compiled.program, objective=goal, **self._beside(compiled)),
            columns=columns,
            rows=rows,
            players=Labels(players, len(signs)),
            column_owner=column_owner[:-1],
            row_owner=row_owner[:-1],
            dual_columns=dual_columns[:-1],
            objectives=objectives,
            signs=signs,
            leader_sign=head.sign,
        )

    def _beside(self, compiled: Compiled) -> dict:
        """The parts of the program that linopy does not hold."""
        position, products, cones = compiled.columns, Products(), Cones()
        for name, terms in self.products.items():
            rows = compiled.spare_matrix[:, compiled.spare(terms.row)].tocoo()
            terms = terms[rows.col].times(rows.data)
            factors = position.strictly(np.array([terms.first, terms.second]), repr(name))
            products += Products(rows.row, factors[0], factors[1], terms.weight)
        for name, labels in self.cones.items():
            members = position.strictly(labels, f"Cone {name!r}")
            cones += Cones(members.ravel(), np.full(len(members), members.shape[1]))
        pairs = [pair for level in self.levels for pair in level.gates]
        gated = position(np.vstack([np.empty((0, 2), int), *pairs]))
        gates = np.column_stack([gated, np.zeros(len(gated), int)])
        return {"gates": gates, "products": products.summed(), "cones": cones}

    def _unused_duals(self) -> set[str]:
        """Those that were only asked for. Leaving them out spares the methods all duals."""
        if not self.duals:
            return set()
        labels = [constraint.vars.values for _, constraint in self.model.constraints.items()]
        objectives = [level.objective for level in self.levels if level.objective is not None]
        for terms in (*self.products.values(), *map(labelled_terms, objectives)):
            labels += [terms.first, terms.second]
        used = np.concatenate([part.ravel() for part in labels])
        unused = set()
        for variable in (self.model.variables[name] for name in self.duals.values()):
            start, end = variable.range
            limited = np.isfinite([variable.lower.values, variable.upper.values]).any()
            if not limited and not ((used >= start) & (used < end)).any():
                unused.add(variable.name)
        return unused


def _owner(members: xr.DataArray, block: xr.DataArray) -> Array:
    """The player of each element of a block."""
    if not members.dims:
        return np.broadcast_to(members.values, block.shape)
    (dimension,) = members.dims
    owner = members.values[members.get_index(dimension).get_indexer(block.get_index(dimension))]
    return xr.Variable(dimension, owner).set_dims(block.sizes).values


def _objective(compiled: Compiled, level: Level, members: xr.DataArray, owner: Array) -> Products:
    """The terms of a follower's objective, each in the row of its player."""
    assert level.objective is not None
    constant = level.objective.const
    none = np.full(constant.size, -1)
    constants = Products(
        np.arange(constant.size), none, none, np.nan_to_num(constant.values.ravel())
    )
    terms = compiled.terms(level.objective) + constants
    if set(members.dims) <= set(constant.dims):
        return terms.in_rows(_owner(members, constant).ravel()[terms.row])
    # An objective that was summed over the players falls apart by its variables.
    own = [
        np.where(np.isin(owner[k], members), owner[k], LEADER) for k in (terms.first, terms.second)
    ]
    return terms.in_rows(np.maximum(*own).clip(min=members.values[0]))
