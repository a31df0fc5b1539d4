"""The leader and the followers, as users write to them."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Literal

import linopy
import numpy as np
import xarray as xr
from linopy.constraints import ConstraintBase

from gridplan._errors import CaseError, require_choice
from gridplan.bilevel._hierarchy import Hierarchy, Level
from gridplan.bilevel.interface._checks import require_continuous, require_numbers, require_own
from gridplan.solvers._compile import Expression, labelled_terms


class _Author:
    """What the leader and the followers have in common."""

    def __init__(self, hierarchy: Hierarchy, level: Level) -> None:
        self._hierarchy, self._level, self._model = hierarchy, level, hierarchy.model

    def __repr__(self) -> str:
        level = self._level
        title = "Leader" if level is self._hierarchy.leader else f"Follower {level.name!r}"
        title += f", one for each {level.separate}" if level.separate else ""
        goal = (
            "no objective"
            if level.objective is None
            else {1: "minimises", -1: "maximises"}[level.sign]
        )
        own = [name for name in level.variables if name not in self._hierarchy.auxiliary]
        return (
            f"{title}: {goal}\n  variables: {', '.join(own) or 'none'}"
            f"\n  constraints: {', '.join(level.constraints) or 'none'}"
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
        with self._undone_on_error():
            variable = self._model.add_variables(
                lower, upper, coords, name, mask, binary, integer, **kwargs
            )
            require_continuous(variable, self._level, self._hierarchy)
            self._require_separable(variable.name, variable.labels)
            self._level.variables.append(variable.name)
        return variable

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
        for side in (lhs, rhs):
            require_own(label, side, self._model)
        require_numbers(label, lhs, rhs, mask)
        with self._undone_on_error():
            if any(isinstance(side, linopy.QuadraticExpression) for side in (lhs, rhs)):
                constraint = self._add_products(label, lhs, sign, rhs, name, mask)
            else:
                constraint = self._model.add_constraints(lhs, sign, rhs, name, coords, mask)
                require_own(label, constraint, self._model)
                self._require_separable(constraint.name, constraint.labels)
            self._level.constraints.append(constraint.name)
        return constraint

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
        name = name or f"cone{len(self._model.constraints)}"
        terms = list(terms) if isinstance(terms, list | tuple) else [terms]
        shapes = [_shape(part) for part in (limit, *terms)]
        if not terms or (dim and (dim in shapes[0].dims or not any(dim in s.dims for s in shapes))):
            lacking = (
                f"terms that have the dimension {dim!r}, and a limit that does not"
                if dim
                else "terms"
            )
            raise CaseError(f"Cone {name!r} needs {lacking}.")
        try:
            each = xr.broadcast(
                *xr.align(*(s.any(dim) if dim in s.dims else s for s in shapes), join="exact")
            )[0]
        except ValueError as error:
            raise CaseError(
                f"The terms and the limit of cone {name!r} differ in their labels: {error}"
            ) from None
        names = [name, *(f"{name}-term-{k}" for k in range(len(terms)))]
        members, constraints = [], []
        with self._undone_on_error():
            for block, part, shape in zip(names, (limit, *terms), shapes, strict=True):
                like = xr.broadcast(each, shape)[0].transpose(*each.dims, ...)
                member = self.add_variables(
                    _full(like, -np.inf),
                    name=block if block != name else f"{name}-limit",
                    mask=mask,
                )
                constraints.append(
                    self.add_constraints(
                        member.to_linexpr().fillna(0), "=", part, name=block, mask=mask
                    )
                )
                members.append(member)
        self._hierarchy.auxiliary += [member.name for member in members]
        self._level.cones.append(
            np.hstack([m.labels.values.reshape(each.size, -1) for m in members])
        )
        return constraints[0]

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
        level.objective, level.sign, level.provisional = (
            expression,
            1 if sense == "min" else -1,
            False,
        )

    def _add_products(
        self, label: str, lhs: Any, sign: Any, rhs: Any, name: str | None, mask: Any
    ) -> ConstraintBase:
        """linopy holds the linear part, with a placeholder that shows the products in print."""
        if sign is None or rhs is None:
            raise CaseError(f"{label} has products, so it needs lhs, sign and rhs.")
        name = name or f"products{len(self._model.constraints)}"
        quadratic = isinstance(lhs, linopy.QuadraticExpression)
        whole = lhs - rhs if quadratic else -rhs + lhs
        factors, const = whole.data["vars"], whole.const
        single = factors.min("_factor") < 0
        data = {
            "coeffs": whole.coeffs.where(single, 0),
            "vars": factors.max("_factor").where(single, -1),
            "const": const,
        }
        placeholder = self._model.add_variables(_full(const, 0), 0, name=f"{name}-products")
        linear = linopy.LinearExpression(xr.Dataset(data), self._model) + placeholder
        constraint = self._model.add_constraints(linear, sign, 0, name, mask=mask)
        self._require_separable(name, constraint.labels)
        rows, terms = constraint.labels.transpose(*const.dims).values.ravel(), labelled_terms(whole)
        self._level.products += terms.in_rows(rows[terms.row])[terms.first >= 0]
        self._hierarchy.placeholders.append(placeholder.name)
        return constraint

    def _require_separable(self, name: str, labels: xr.DataArray) -> None:
        level = self._level
        if level.separate is not None and level.separate not in labels.dims:
            raise CaseError(
                f"{name!r} lacks the dimension {level.separate!r}, along which follower "
                f"{level.name!r} separates. Give it that dimension, or give it to another level."
            )

    @contextmanager
    def _undone_on_error(self) -> Iterator[None]:
        """A refused block leaves nothing behind, so that a notebook's cell can run again."""
        model, level, hierarchy = self._model, self._level, self._hierarchy
        lists = (level.variables, level.constraints, hierarchy.placeholders)
        lengths, products = [len(names) for names in lists], level.products
        counts = len(model.variables), len(model.constraints)
        try:
            yield
        except Exception:
            for name in list(model.variables)[counts[0] :]:
                model.variables.remove(name)
            for name in list(model.constraints)[counts[1] :]:
                model.constraints.remove(name)
            for names, length in zip(lists, lengths, strict=True):
                del names[length:]
            level.products = products
            raise


class Leader(_Author):
    """Decides first. Its objective and constraints may use the followers' variables and duals."""


class Follower(_Author):
    """Solves a convex program, in which all that is not its own is given."""

    def dual(self, name: str) -> linopy.Variable:
        """The derivative of this follower's objective by a constraint's right-hand side."""
        name = getattr(name, "name", name)
        require_choice(
            f"constraint of follower {self._level.name!r}:", name, self._level.constraints
        )
        duals, labels = self._hierarchy.duals, self._model.constraints[name].labels
        if name not in duals:
            variable = self._model.add_variables(
                _full(labels, -np.inf), name=f"{name}-dual", mask=labels >= 0
            )
            duals[name] = variable.name
        return self._model.variables[duals[name]]


def _full(like: xr.DataArray, value: float) -> xr.DataArray:
    return xr.DataArray(np.full(like.shape, float(value)), like.coords, like.dims)


def _shape(part: Any) -> xr.DataArray:
    """An array with the coordinates of an expression or a constant."""
    if isinstance(part, linopy.Variable):
        part = part.labels
    elif isinstance(part, Expression):
        part = part.const
    elif hasattr(part, "to_linexpr"):
        part = 0
    return xr.ones_like(xr.DataArray(part), bool).reset_coords(drop=True)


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
