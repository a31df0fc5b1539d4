"""From a linopy model to matrices.

linopy's own ``Model.matrices`` drops empty rows such as ``0 = 1``, which would let a load on a
bare node vanish, so the blocks are read here directly.
"""

from collections.abc import Container
from dataclasses import dataclass

import linopy
import numpy as np
import scipy.sparse as sp
import xarray as xr

from gridplan.solvers._arrays import Array
from gridplan.solvers._labels import Labels
from gridplan.solvers._products import Products
from gridplan.solvers._program import Bounds, Function, Program

Expression = linopy.LinearExpression | linopy.QuadraticExpression


class Numbering:
    """From linopy's labels to positions. A label that is masked or left out gives -1."""

    def __init__(self, blocks: dict[str, xr.Dataset]) -> None:
        arrays = [data.variables["labels"].values for data in blocks.values()]
        live = _joined([labels[labels >= 0] for labels in arrays], int)
        self._below = live.min() - 1 if len(live) else -1
        # The table's two ends stand for everything outside it.
        self._table = np.full(live.max(initial=-1) - self._below + 2, -1)
        self._table[live - self._below] = np.arange(len(live))
        positions = {
            name: data["labels"].copy(deep=False, data=self(labels))
            for (name, data), labels in zip(blocks.items(), arrays, strict=True)
        }
        self.labels = Labels(positions, len(live))

    def __call__(self, labels: Array) -> Array:
        return self._table.take(labels - self._below, mode="clip")


@dataclass(frozen=True)
class Compiled:
    """A linopy model's constraints as a program without an objective."""

    program: Program
    columns: Numbering
    rows: Numbering

    def terms(self, expression: Expression) -> Products:
        """Each term in the row of its element. A linear term's first factor is -1."""
        labelled = labelled_terms(expression)
        first, second = np.sort(self.columns(np.array([labelled.first, labelled.second])), axis=0)
        return Products(labelled.row, first, second, labelled.weight)[second >= 0]

    def function(self, expression: Expression) -> Function:
        """The sum of an expression's elements."""
        terms, size = self.terms(expression), self.program.size
        single = terms[terms.first < 0]
        linear = np.bincount(single.second, single.weight, size).astype(float)
        constant = float(np.nansum(expression.const.values))
        return Function(linear, terms[terms.first >= 0].hessian(size), constant)


def labelled_terms(expression: Expression) -> Products:
    """An expression's terms by linopy's labels, in rows that count through its ``const``."""
    data = expression.data.variables
    dims = (*data["const"].dims, "_term")
    weights = data["coeffs"].transpose(*dims).values.ravel()
    if isinstance(expression, linopy.QuadraticExpression):
        factors = data["vars"].transpose("_factor", *dims).values.reshape(2, -1)
        first, second = np.sort(factors, axis=0)
    else:
        second = data["vars"].transpose(*dims).values.ravel()
        first = np.full_like(second, -1)
    row = np.repeat(np.arange(data["const"].size), data["coeffs"].sizes["_term"])
    return Products(row, first, second, weights)[(second >= 0) & (weights != 0)]


def compile_model(model: linopy.Model, without: Container[str] = ()) -> Compiled:
    """``without`` names variables to leave out. Indicator constraints are left out too."""
    variables = {name: v.data for name, v in model.variables.items() if name not in without}
    constraints = {name: c.data for name, c in model.constraints.items() if not c.is_indicator}
    columns, rows = Numbering(variables), Numbering(constraints)
    size = len(columns.labels)

    def gather(blocks: dict[str, xr.Dataset], field: str, dtype: type = float) -> Array:
        return _joined([_live(data, field) for data in blocks.values()], dtype)

    sign, rhs = gather(constraints, "sign", str), gather(constraints, "rhs")
    bounds = Bounds(
        gather(variables, "lower"),
        gather(variables, "upper"),
        np.where(sign == "<=", -np.inf, rhs),
        np.where(sign == ">=", np.inf, rhs),
    )
    parts = [_matrix(data, columns) for data in constraints.values()]
    matrix = sp.vstack([sp.csr_array((0, size)), *parts], format="csr")
    matrix.eliminate_zeros()
    integer = columns.labels.within(
        [name for name, data in variables.items() if data.attrs["binary"] or data.attrs["integer"]]
    )
    return Compiled(
        Program(Function.affine(np.zeros(size)), matrix, bounds, integer), columns, rows
    )


def register(model: linopy.Model, name: str, data: xr.Dataset) -> Array:
    """Add variables or constraints whose fields have their final shape, and number them.

    ``labels`` comes in as 0 for each element that exists and -1 for each that is masked.
    linopy's own methods align and broadcast each field again, which takes 15 ms a block and
    would be a third of a small run. This does their bookkeeping and no more.
    """
    constraints = "rhs" in data
    start, labels = model.shape[0 if constraints else 1], data.variables["labels"].values
    skip_labels(model, *((0, labels.size) if constraints else (labels.size, 0)))
    labels += (labels == 0) * (start + np.arange(labels.size).reshape(labels.shape))
    data.attrs["label_range"] = (start, start + labels.size)
    if constraints:
        model.constraints.add(linopy.Constraint(data, model, name, skip_broadcast=True))
    else:
        model.variables.add(linopy.Variable(data, model, name, skip_broadcast=True))
    return labels


def skip_labels(model: linopy.Model, variables: int, constraints: int = 0) -> None:
    model._xCounter += variables
    model._cCounter += constraints


def _joined(parts: list[Array], dtype: type) -> Array:
    return np.concatenate([np.empty(0, dtype), *parts])


def _live(data: xr.Dataset, field: str) -> Array:
    """A field's values at the elements that are not masked."""
    labels = data.variables["labels"]
    values = data.variables[field]
    if not set(labels.dims) <= set(values.dims):
        values = values.set_dims({**labels.sizes, **values.sizes})
    return values.transpose(*labels.dims, ...).values[labels.values >= 0]


def _matrix(data: xr.Dataset, columns: Numbering) -> sp.csr_array:
    weights, positions = _live(data, "coeffs"), columns(_live(data, "vars"))
    used = positions >= 0
    entries = (weights[used].astype(float), (used.nonzero()[0], positions[used]))
    return sp.csr_array(entries, shape=(len(positions), len(columns.labels)))
