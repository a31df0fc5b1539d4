"""Whether a program is convex."""

import numpy as np

from gridplan.solvers._arrays import Array, downward_column
from gridplan.solvers._products import Products
from gridplan.solvers._program import Program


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
    return program.objective.convex
