"""The leader and the followers, as users write to them."""

import itertools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Literal

import linopy
import numpy as np
import xarray as xr
from linopy.alignment import broadcast_to_coords
from linopy.constraints import ConstraintBase
from linopy.semantics import is_v1

from gridplan._errors import CaseError, known_keywords, require_choice
from gridplan.bilevel._hierarchy import Hierarchy, Level
from gridplan.bilevel.interface._checks import require_continuous, require_separable
from gridplan.bilevel.interface._nonlinear import cone_shapes, helper_variables, with_placeholder
from gridplan.bilevel.interface._origins import fresh_labels, require_own
from gridplan.solvers._compile import Expression, as_linear


class _Author:
    """What the leader and the followers have in common."""

    def __init__(self, hierarchy: Hierarchy, level: Level) -> None:
        self._hierarchy, self._level, self._model = hierarchy, level, hierarchy.model

    def __repr__(self) -> str:
        hierarchy, level = self._hierarchy, self._level
        hierarchy.prune()
        title = "Leader" if level is hierarchy.leader else f"Follower {level.name!r}"
        title += f", one for each {level.separate}" if level.separate else ""
        goal = "minimises" if level.sign > 0 else "maximises"
        variables, constraints = map(hierarchy.shown, (level.variables, level.constraints))
        return (
            f"{title}: {'no objective' if level.objective is None else goal}"
            f"\n  variables: {', '.join(variables) or 'none'}"
            f"\n  constraints: {', '.join(constraints) or 'none'}"
        )

    def add_variables(
        self,
        lower: Any = -np.inf,
        upper: Any = np.inf,
        coords: Any = None,
        name: str | None = None,
        mask: Any = None,
        binary: bool = False,
        integer: bool = False,
        **kwargs: Any,
    ) -> linopy.Variable:
        """As linopy's. Only the leader's variables may be binary or integer."""
        with self._undone_on_error(), fresh_labels(self._model):
            variable = self._model.add_variables(
                lower, upper, coords, name, mask, binary, integer, **kwargs
            )
            require_continuous(variable, self._level, self._hierarchy)
            require_separable(self._level, variable.name, variable.labels)
            self._level.variables.append(variable.name)
        return variable

    @known_keywords
    def add_constraints(
        self,
        lhs: Any,
        sign: Any = None,
        rhs: Any = None,
        name: str | None = None,
        coords: Any = None,
        mask: Any = None,
    ) -> ConstraintBase:
        """As linopy's. A constraint with products is given as ``lhs, sign, rhs``.

        A follower's products need a discrete variable of the leader as one factor.
        """
        label = f"Constraint {name!r}" if name else "A constraint"
        if isinstance(lhs, bool | np.bool_):
            raise CaseError(f"{label} compares numbers, not variables.")
        lhs, rhs = as_linear(lhs), as_linear(rhs)
        for side in (lhs, rhs):
            require_own(label, side, self._model)
        with self._undone_on_error():
            placeholders = []
            if any(isinstance(side, linopy.QuadraticExpression) for side in (lhs, rhs)):
                if sign is None or rhs is None:
                    raise CaseError(f"{label} has products, so it needs lhs, sign and rhs.")
                if isinstance(rhs, linopy.QuadraticExpression):
                    lhs, rhs = -rhs + lhs, 0
                name = name or self._free_name("products")
                lhs, placeholder = with_placeholder(self._hierarchy, name, lhs)
                placeholders.append(placeholder)
            constraint = self._model.add_constraints(lhs, sign, rhs, name, coords, mask)
            require_own(label, constraint, self._model)
            require_separable(self._level, constraint.name, constraint.labels)
            # linopy's legacy arithmetic drops a row whose right-hand side is missing.
            dropped = (constraint.labels < 0) & _spread(mask, constraint.labels)
            if not is_v1() and not callable(lhs) and dropped.any():
                raise CaseError(
                    f"{label} has NaN or a missing label on its right-hand side. "
                    "Fill it, or leave the row out with mask."
                )
            self._level.constraints.append(constraint.name)
            self._hierarchy.parts[constraint.name] = placeholders
        return constraint

    @known_keywords
    def add_cones(
        self,
        terms: Any,
        limit: Any,
        dim: str | None = None,
        name: str | None = None,
        mask: Any = None,
    ) -> ConstraintBase:
        """Second-order cones: the Euclidean norm of ``terms`` is at most ``limit``.

        Args:
            terms: An expression, or a list of expressions and numbers.
            limit: An expression or a number.
            dim: A dimension of the terms that the norm also runs over. Every other gives one cone
                for each of its labels.
            name: Its dual is the derivative of the follower's objective by the limit.
            mask: Which cones exist.
        """
        hierarchy, name = self._hierarchy, name or self._free_name("cone")
        parts = [limit, *(terms if isinstance(terms, list | tuple) else [terms])]
        parts = [as_linear(part) for part in parts]
        shapes = cone_shapes(name, parts, dim)
        if dim in getattr(mask, "dims", ()):
            raise CaseError(
                f"The mask of cone {name!r} picks whole cones, so it cannot have {dim!r}."
            )
        exists, members = _spread(mask, shapes[0]), []
        with self._undone_on_error():
            for number, (part, shape) in enumerate(zip(parts, shapes, strict=True)):
                suffix = f"-term-{number}" if number else "-limit"
                members.append(member := helper_variables(hierarchy, name + suffix, shape))
                self._level.variables.append(member.name)
                self.add_constraints(
                    member, "=", part, member.name if number else name, mask=exists
                )
                hierarchy.parts[name].append(member.name)
        labels = np.hstack(
            [m.labels.values.reshape(exists.size, m.size // max(1, exists.size)) for m in members]
        )
        hierarchy.cones[name] = labels[exists.values.ravel()]
        return self._model.constraints[name]

    def add_objective(
        self, expr: Any, *, sense: Literal["min", "max"] = "min", overwrite: bool = False
    ) -> None:
        """A linear or quadratic expression, which is summed. It may have a constant."""
        level, label = self._level, f"The objective of {self._level.name!r}"
        require_choice("sense", sense, ("min", "max"))
        if level.objective is not None and not (overwrite or level.provisional):
            raise CaseError(f"{label} is set already. Pass overwrite=True to replace it.")
        expression = _expression(label, expr, self._model)
        require_own(label, expression, self._model)
        level.objective, level.provisional = expression, False
        level.sign = 1 if sense == "min" else -1

    def _free_name(self, kind: str) -> str:
        names = (f"{kind}{number}" for number in itertools.count())
        return next(name for name in names if name not in self._model.constraints)

    @contextmanager
    def _undone_on_error(self) -> Iterator[None]:
        """A refused block leaves nothing behind, so that a notebook's cell can run again."""
        model = self._model
        self._hierarchy.prune()
        counts = len(model.variables), len(model.constraints)
        try:
            yield
        except Exception:
            for name in list(model.variables)[counts[0] :]:
                model.variables.remove(name)
            for name in list(model.constraints)[counts[1] :]:
                model.constraints.remove(name)
            self._hierarchy.prune()
            raise


class Leader(_Author):
    """Decides first. Its objective and constraints may use the followers' variables and duals."""


class Follower(_Author):
    """Solves a convex program, in which all that is not its own is given."""

    def dual(self, name: str) -> linopy.Variable:
        """The derivative of this follower's objective by a constraint's right-hand side."""
        hierarchy, name = self._hierarchy, getattr(name, "name", name)
        hierarchy.prune()
        known = hierarchy.shown(self._level.constraints)
        require_choice(f"constraint of follower {self._level.name!r}:", name, known)
        if name not in hierarchy.duals:
            exists = self._model.constraints[name].labels >= 0
            hierarchy.duals[name] = helper_variables(hierarchy, f"{name}-dual", exists).name
        return self._model.variables[hierarchy.duals[name]]


def _spread(mask: Any, like: xr.DataArray) -> xr.DataArray:
    if mask is None:
        return xr.ones_like(like, bool)
    return (
        broadcast_to_coords(mask, like.coords, label="mask")
        .astype(bool)
        .broadcast_like(like)
        .transpose(*like.dims)
    )


def _expression(label: str, value: Any, model: linopy.Model) -> Expression:
    if isinstance(value, Expression):
        return value
    if hasattr(value, "to_linexpr"):
        return value.to_linexpr()
    if isinstance(value, Sequence) and not isinstance(value, str):
        return model.linexpr(*value)
    if isinstance(value, int | float | np.number) and np.isfinite(value):
        return linopy.LinearExpression(None, model) + value
    raise CaseError(f"{label} must be a linopy expression or a number, not {value!r:.60}.")
