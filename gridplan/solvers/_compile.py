"""From a linopy model to matrices.

linopy's own ``Model.matrices`` drops empty rows such as ``0 = 1``, which would let a load on a
bare node vanish, so the blocks are read here directly.
"""

from collections.abc import Container
from dataclasses import dataclass
from typing import Any

import linopy
import numpy as np
import scipy.sparse as sp
import xarray as xr

from gridplan._errors import CaseError
from gridplan.solvers._arrays import Array
from gridplan.solvers._labels import Labels
from gridplan.solvers._products import Products
from gridplan.solvers._program import Bounds, Function, Program

Expression = linopy.LinearExpression | linopy.QuadraticExpression


class Numbering:
    """From linopy's labels to positions. A label that is masked or unknown gives -1."""

    def __init__(self, blocks: dict[str, xr.Dataset]) -> None:
        arrays = [data.variables["labels"].values for data in blocks.values()]
        live = [labels[labels >= 0] for labels in arrays]
        # The table leaves out the gaps between blocks, and its last entry stands for them all.
        spans = sorted((labels.min(), labels.max() + 1) for labels in live if len(labels))
        self._starts, self._ends = np.array([(-1, -1), *spans], int).T
        self._offsets = (self._ends - self._starts).cumsum() - self._ends
        self._table = np.full((self._ends - self._starts).sum() + 1, -1)
        everything = _joined(live, int)
        self._table[self._entries(everything)] = np.arange(len(everything))
        positions = {
            name: data["labels"].copy(deep=False, data=self(labels))
            for (name, data), labels in zip(blocks.items(), arrays, strict=True)
        }
        self.labels = Labels(positions, len(everything))

    def __call__(self, labels: Array) -> Array:
        return self._table[self._entries(labels)]

    def strictly(self, labels: Array, user: str) -> Array:
        """Refusing unknown labels, which would otherwise vanish like masked ones."""
        positions = self(labels)
        if ((positions < 0) & (labels >= 0)).any():
            raise CaseError(
                f"{user} uses a variable of another model, or one that was removed or added later."
            )
        return positions

    def _entries(self, labels: Array) -> Array:
        span = np.searchsorted(self._starts, labels, side="right") - 1
        return np.where(labels < self._ends[span], labels + self._offsets[span], -1)


@dataclass(frozen=True)
class Compiled:
    """A linopy model's constraints as a program without an objective.

    The ``spare`` variables are no part of it, and ``spare_matrix`` has their coefficients.
    """

    program: Program
    columns: Numbering
    rows: Numbering
    spare: Numbering
    spare_matrix: sp.csr_array

    def terms(self, objective: Expression) -> Products:
        """Each term in the row of its element. A linear term's first factor is -1."""
        terms = labelled_terms(objective)
        first, second = self.columns.strictly(np.array([terms.first, terms.second]), "An objective")
        return Products(terms.row, first, second, terms.weight)

    def function(self, objective: Expression) -> Function:
        """The sum of an expression's elements."""
        terms, size = self.terms(objective), self.program.size
        single = terms[terms.first < 0]
        linear = np.bincount(single.second, single.weight, size).astype(float)
        constant = float(np.nansum(objective.const.values))
        return Function(linear, terms[terms.first >= 0].hessian(size), constant)


def as_linear(part: Any) -> Any:
    """linopy's scalar variables and expressions as ordinary ones."""
    scalar = hasattr(part, "to_linexpr") and not isinstance(part, linopy.Variable | Expression)
    return part.to_linexpr() if scalar else part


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


def compile_model(model: linopy.Model, spare: Container[str] = ()) -> Compiled:
    """``spare`` names variables to set aside. Indicator constraints are left out."""
    variables = {name: v.data for name, v in model.variables.items() if name not in spare}
    others = {name: v.data for name, v in model.variables.items() if name in spare}
    constraints = {name: c.data for name, c in model.constraints.items() if not c.is_indicator}
    columns, rows = Numbering(variables), Numbering(constraints)
    both, size = Numbering(variables | others) if others else columns, len(columns.labels)

    def gather(blocks: dict[str, xr.Dataset], field: str, dtype: type = float) -> Array:
        return _joined([_live(data, field) for data in blocks.values()], dtype)

    sign, rhs = gather(constraints, "sign", str), gather(constraints, "rhs")
    bounds = Bounds(
        gather(variables, "lower"),
        gather(variables, "upper"),
        np.where(sign == "<=", -np.inf, rhs),
        np.where(sign == ">=", np.inf, rhs),
    )
    parts = [_matrix(name, data, both) for name, data in constraints.items()]
    matrix = sp.vstack([sp.csr_array((0, len(both.labels))), *parts], format="csr")
    matrix.eliminate_zeros()
    integer = columns.labels.within(
        [name for name, data in variables.items() if data.attrs["binary"] or data.attrs["integer"]]
    )
    aside, matrix = matrix[:, size:], matrix[:, :size] if others else matrix
    program = Program(Function.affine(np.zeros(size)), matrix, bounds, integer)
    return Compiled(program, columns, rows, Numbering(others), aside)


def block_data(block: xr.DataArray, **fields: Array) -> xr.Dataset:
    """Fields by position, spread over a block of positions, for ``register``."""
    positions = block.values
    data = {name: (block.dims, values[positions]) for name, values in fields.items()}
    data["scaling"] = (block.dims, np.ones(block.shape))
    data["labels"] = (block.dims, np.where(positions >= 0, 0, -1))
    # linopy takes the order of the dimensions from the dataset, so the fields come first.
    return xr.Dataset(data).assign_coords(block.coords)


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
        data.attrs = {"binary": False, "integer": False, "semi_continuous": False} | data.attrs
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


def _matrix(name: str, data: xr.Dataset, columns: Numbering) -> sp.csr_array:
    weights, labels = _live(data, "coeffs"), _live(data, "vars")
    used = (labels >= 0) & (weights != 0)
    positions = columns.strictly(labels[used], f"Constraint {name!r}")
    entries = (weights[used].astype(float), (used.nonzero()[0], positions))
    return sp.csr_array(entries, shape=(len(labels), len(columns.labels)))
