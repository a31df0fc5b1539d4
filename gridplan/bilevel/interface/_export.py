"""A derived program as named linopy blocks."""

import linopy
import numpy as np
import scipy.sparse as sp
import xarray as xr
from linopy.constraints import CSRConstraint
from linopy.csr import Grid

from gridplan.bilevel.derived._form import Form
from gridplan.bilevel.interface._single_level import Beside, SingleLevelModel
from gridplan.bilevel.interface._stand_ins import with_constant, with_pair_blocks, without_products
from gridplan.solvers._arrays import Array, picking, row_of
from gridplan.solvers._compile import block_data, register, skip_labels
from gridplan.solvers._cones import Cones
from gridplan.solvers._convexity import row_senses
from gridplan.solvers._labels import Labels, Origin
from gridplan.solvers._products import Products
from gridplan.solvers._program import Function


def export(form: Form, sign: int) -> SingleLevelModel:
    form, terms, senses = without_products(form)
    form, one = with_constant(form)
    form, pairs = with_pair_blocks(form)
    model, program = SingleLevelModel(), form.program
    label, bounds = np.full(program.size + 1, -1, np.int32), program.bounds
    # An LP file's cone is a quadratic row, which leaves the head's sign open.
    lower = program.cones.floored(bounds.lower)
    for name, block in form.columns.blocks.items():
        live = block.values[block.values >= 0]
        integer = bool(program.integer[live].any())
        binary = integer and bool(np.isin([bounds.lower[live], bounds.upper[live]], (0, 1)).all())
        data = block_data(block, lower=lower, upper=bounds.upper)
        data.attrs |= {"binary": binary, "integer": integer and not binary}
        label[block.values] = register(model, name, data)
    for name in pairs:
        model.add_sos_constraints(model.variables[name], 1, str(form.columns.blocks[name].dims[-1]))
    matrix = sp.csr_array(
        (program.matrix.data, label[program.matrix.indices], program.matrix.indptr),
        (program.height, model.shape[1]),
    )
    signs = np.array(["=", "<=", ">="])[row_senses(program)]
    rhs = np.where(signs == "<=", bounds.row_upper, bounds.row_lower)
    for name, block in form.rows.blocks.items():
        # A row with no finite limit holds nothing back.
        block = block.where(np.append(np.isfinite(rhs), False)[block.values], -1)
        _add_rows(model, name, block, matrix, signs, rhs)

    column, binary, value = program.gates.T
    for name, block in Labels().extended(Origin(form.columns, column, "-gate")).blocks.items():
        if block.ndim > 1:  # linopy cannot write such indicators to a file.
            block = xr.DataArray(block.values[block.values >= 0], dims="gate")
        fields = {"binary_var": label[binary], "binary_val": value, "rhs": np.zeros(len(column))}
        data = block_data(block, sign=np.full(len(column), "="), **fields)
        register(model, name, _with_terms(data, block, picking(label[column], model.shape[1])))
    model.add_objective(
        _expression(model, sign * program.objective, label, one), sense="min" if sign > 0 else "max"
    )
    model._beside = Beside(
        products=Products(label[terms.row], label[terms.first], label[terms.second], terms.weight),
        senses=senses,
        cones=Cones(label[program.cones.members], program.cones.sizes),
        gates=np.column_stack([label[column], label[binary], value]),
        exclusive=label[program.exclusive],
        logical=model._logical_blocks(),
    )
    return model


def _add_rows(
    model: linopy.Model,
    name: str,
    block: xr.DataArray,
    matrix: sp.csr_array,
    signs: Array,
    rhs: Array,
) -> None:
    live = np.flatnonzero(block.values >= 0)
    rows = block.values.ravel()[live]
    lengths = np.diff(matrix.indptr)[rows]
    if not len(rows):
        return
    if block.size * lengths.max() <= 1e6 + 4 * lengths.sum():
        register(model, name, _with_terms(block_data(block, sign=signs, rhs=rhs), block, matrix))
        return
    # Padding every row to the longest would fill the memory.
    grid, first = Grid.from_dataset(block, map(str, block.dims)), model.shape[0]
    skip_labels(model, 0, block.size)
    model.constraints.add(
        CSRConstraint(matrix[rows], live, rhs[rows], signs[rows], grid, model, name, first)
    )


def _with_terms(data: xr.Dataset, block: xr.DataArray, matrix: sp.csr_array) -> xr.Dataset:
    live = np.flatnonzero(block.values >= 0)
    part = matrix[block.values.ravel()[live]]
    row = row_of(part)
    term, shape = (
        np.arange(part.nnz) - part.indptr[row],
        (block.size, max(1, np.diff(part.indptr).max())),
    )
    for name, values, fill in (
        ("coeffs", part.data, np.nan),
        ("vars", part.indices, -1),
    ):
        padded = np.full(shape, fill, values.dtype)
        padded[live[row], term] = values
        data[name] = (*block.dims, "_term"), padded.reshape(*block.shape, -1)
    return data


def _expression(
    model: linopy.Model, goal: Function, label: Array, one: int
) -> linopy.LinearExpression | linopy.QuadraticExpression:
    used, terms = np.flatnonzero(goal.linear), Products.of(goal.hessian)
    weights, labels = goal.linear[used], label[used]
    if one >= 0:
        weights, labels = np.r_[weights, goal.constant], np.r_[labels, label[one]]
    if not len(terms):
        return linopy.LinearExpression(
            xr.Dataset({"coeffs": ("_term", weights), "vars": ("_term", labels)}), model
        )
    factors = np.c_[[labels, np.full(len(labels), -1)], [label[terms.first], label[terms.second]]]
    data = {
        "coeffs": ("_term", np.r_[weights, terms.weight]),
        "vars": (("_factor", "_term"), factors),
    }
    return linopy.QuadraticExpression(xr.Dataset(data), model)
