"""Whether a program is convex."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from gridplan.solvers._arrays import Array
from gridplan.solvers._products import Products
from gridplan.solvers._program import Program


def downward_column(hessian: sp.csr_array) -> int | None:
    """A column at which a symmetric matrix fails to be positive semidefinite, if it does."""
    if not hessian.nnz:
        return None
    diagonal, used = hessian.diagonal(), np.flatnonzero(abs(hessian).sum(axis=1))
    if (diagonal[used] <= 0).any():
        return int(used[diagonal[used].argmin()])
    if np.count_nonzero(hessian.data) == len(used):
        return None
    scale = sp.diags_array(diagonal[used] ** -0.5)
    unit = sp.csc_array(scale @ hessian[used][:, used] @ scale + 1e-9 * sp.eye_array(len(used)))
    try:
        factors = splu(unit, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
    except RuntimeError:  # A zero pivot.
        return int(used[0])
    pivots = factors.U.diagonal()[factors.perm_c]
    sound = pivots.min() > 0 and (factors.perm_r == factors.perm_c).all()
    return None if sound else int(used[pivots.argmin()])


def row_senses(program: Program) -> Array:
    """1 for a row with an upper limit alone, -1 for one with a lower limit alone, or else 0."""
    bounds = program.bounds
    return np.isfinite(bounds.row_upper).astype(int) - np.isfinite(bounds.row_lower)


def apart(products: Products) -> Products:
    """The same terms with each row on columns of its own, so that one matrix holds them all."""
    factors = np.r_[products.first, products.second]
    keys = np.tile(products.row, 2) * (factors.max(initial=0) + 1) + factors
    first, second = np.unique(keys, return_inverse=True)[1].reshape(2, -1)
    return Products(products.row, first, second, products.weight)


def is_convex(program: Program) -> bool:
    """Apart from its integers, gates and pairs."""
    products = program.products
    if len(products):
        sense = row_senses(program)[products.row]
        hessian = apart(products.times(sense)).hessian(2 * len(products))
        if not sense.all() or downward_column(hessian) is not None:
            return False
    return downward_column(program.objective.hessian) is None
