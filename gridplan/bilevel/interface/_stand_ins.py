"""Variables that stand in for what linopy has no place for."""

import numpy as np
import scipy.sparse as sp
import xarray as xr

from gridplan.bilevel.derived._form import Form
from gridplan.solvers._arrays import Array, picking
from gridplan.solvers._convexity import row_senses
from gridplan.solvers._labels import Labels, Origin
from gridplan.solvers._products import Products


def without_products(form: Form) -> tuple[Form, Products, Array]:
    """One variable for each row's products. Also the terms by that variable, and their senses."""
    program, products = form.program, form.program.products
    rows = np.flatnonzero(program.curved_rows)
    form, columns = form.with_columns(Origin(form.rows, rows, "-products"))
    terms = products.in_rows(columns[np.searchsorted(rows, products.row)])
    form = _added(form, rows, columns).having(products=Products())
    return form, terms, row_senses(program)[products.row]


def with_constant(form: Form) -> tuple[Form, int]:
    """A variable that is one, and its column, or -1 if none is needed.

    linopy has no constant in an objective, and would drop a row with no variable, even "0 = 1".
    """
    goal, bounds = form.program.objective, form.program.bounds
    empty = np.diff(form.program.matrix.indptr) == 0
    empty &= (bounds.row_lower > 0) | (bounds.row_upper < 0)
    if not (empty.any() or goal.constant) and goal.linear.any():
        return form, -1
    scalar = Labels({"constant": xr.DataArray(0)}, 1)
    form, (one,) = form.with_columns(Origin(scalar, np.array([0]), ""), 1, 1)
    form = _added(form, np.flatnonzero(empty), np.full(empty.sum(), one))
    shifted = form.program.bounded(
        row_lower=bounds.row_lower + empty, row_upper=bounds.row_upper + empty
    )
    return form.having(bounds=shifted.bounds), one


def with_pair_blocks(form: Form) -> tuple[Form, list[str]]:
    """Each pair's magnitudes side by side in one block, as linopy's sets need, and these blocks."""
    pairs, known = form.program.exclusive, form.columns.blocks
    if not len(pairs):
        return form, []
    slacks = {name.removesuffix("-slack"): known[name] for name in form.columns.names(pairs[:, 0])}
    picked, members = np.repeat(pairs[:, 0], 2), pairs.ravel()
    origin = Origin(
        Labels(slacks, len(form.columns)), picked, "-complementarity", ("pair", ["slack", "dual"])
    )
    signs = np.where(form.program.bounds.upper[members] <= 0, -1, 1)
    form, copies = form.with_columns(origin, 0)
    size = form.program.size
    form = form.with_rows(origin, picking(copies, size) - picking(members, size, signs), 0, 0)
    added = [name for name in form.columns.blocks if name not in known]
    return form.having(exclusive=copies.reshape(-1, 2)), added


def _added(form: Form, rows: Array, columns: Array) -> Form:
    """With a coefficient of one for each of these columns in its row."""
    if not len(rows):
        return form
    matrix = form.program.matrix
    return form.having(
        matrix=matrix + sp.csr_array((np.ones(len(rows)), (rows, columns)), matrix.shape)
    )
