"""From a linopy model to matrices, and from vectors back to labelled blocks.

linopy's own ``Model.matrices`` drops empty rows such as ``0 = 1``, which would let a load on a
bare node vanish, so the blocks are read here directly.
"""

from dataclasses import dataclass

import linopy
import numpy as np
import scipy.sparse as sp
import xarray as xr

from gridplan.solvers._program import Array, Bounds, Function, Program

Expression = linopy.LinearExpression | linopy.QuadraticExpression


class Labels:
    """Where each element of a set of named blocks sits in a vector. Masked ones sit nowhere."""

    def __init__(self, blocks: dict[str, xr.DataArray]) -> None:
        self.blocks = blocks
        self._labels = _joined([block.values[block.values >= 0] for block in blocks.values()], int)
        # The spare last entry maps linopy's label for a masked element, -1, to itself.
        self._positions = np.full(self._labels.max(initial=-1) + 2, -1)
        self._positions[self._labels] = np.arange(len(self._labels))

    def __len__(self) -> int:
        return len(self._labels)

    def positions(self, labels: Array) -> Array:
        return self._positions[labels]

    def within(self, names: list[str]) -> Array:
        """A mask of the positions that belong to these blocks."""
        mask = np.zeros(len(self) + 1, bool)
        for name in names:
            mask[self.positions(self.blocks[name].values)] = True
        return mask[:-1]

    def labelled(self, vector: Array) -> dict[str, xr.DataArray]:
        padded = np.append(vector, np.nan)
        return {
            name: block.copy(deep=False, data=padded[self.positions(block.values)]).rename(name)
            for name, block in self.blocks.items()
        }

    def locate(self, position: int) -> tuple[str, dict[str, object]]:
        """The block and the coordinates of one position."""
        label = self._labels[position]
        name, block = next(item for item in self.blocks.items() if label in item[1].values)
        index = np.argwhere(block.values == label)[0]
        return name, {str(d): block.get_index(d)[i] for d, i in zip(block.dims, index, strict=True)}


@dataclass(frozen=True)
class Compiled:
    """A linopy model's constraints as a program without an objective."""

    program: Program
    columns: Labels
    rows: Labels

    def function(self, expression: Expression) -> Function:
        """The sum of an expression's elements."""
        size = len(self.columns)
        weights = expression.coeffs.values.ravel()
        if isinstance(expression, linopy.QuadraticExpression):
            factors = expression.vars.transpose("_factor", *expression.coeffs.dims)
            first, second = np.sort(self.columns.positions(factors.values.reshape(2, -1)), axis=0)
        else:
            second = self.columns.positions(expression.vars.values.ravel())
            first = np.full_like(second, -1)
        single, double = (first < 0) & (second >= 0), (first >= 0) & (weights != 0)
        half = sp.csr_array((weights[double], (first[double], second[double])), (size, size))
        linear = np.bincount(second[single], weights[single], size).astype(float)
        return Function(linear, half + half.T, float(np.nansum(expression.const.values)))


def compile_model(model: linopy.Model) -> Compiled:
    variables = {name: variable.data for name, variable in model.variables.items()}
    constraints = {name: constraint.data for name, constraint in model.constraints.items()}
    columns = Labels({name: data["labels"] for name, data in variables.items()})
    rows = Labels({name: data["labels"] for name, data in constraints.items()})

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
    matrix = sp.vstack([sp.csr_array((0, len(columns))), *parts], format="csr")
    matrix.eliminate_zeros()
    integer = columns.within(
        [name for name, data in variables.items() if data.attrs["binary"] or data.attrs["integer"]]
    )
    program = Program(Function.affine(np.zeros(len(columns))), matrix, bounds, integer)
    return Compiled(program, columns, rows)


def _joined(parts: list[Array], dtype: type) -> Array:
    return np.concatenate([np.empty(0, dtype), *parts])


def _live(data: xr.Dataset, field: str) -> Array:
    """A field's values at the elements that are not masked."""
    labels = data.variables["labels"]
    return data.variables[field].transpose(*labels.dims, ...).values[labels.values >= 0]


def _matrix(data: xr.Dataset, columns: Labels) -> sp.csr_array:
    weights, positions = _live(data, "coeffs"), columns.positions(_live(data, "vars"))
    used = positions >= 0
    entries = (weights[used], (used.nonzero()[0], positions[used]))
    return sp.csr_array(entries, shape=(len(positions), len(columns)))
