"""Small operations on index arrays and sparse matrices."""

from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.linalg import splu

Array: TypeAlias = NDArray[Any]


def widened(matrix: sp.sparray, size: int) -> sp.csr_array:
    """The matrix with empty columns appended, up to ``size``."""
    matrix = sp.csr_array(matrix)
    # Large programs spend their time copying, and one wide index would widen all that follow.
    indices, starts = (v.astype(np.int32, copy=False) for v in (matrix.indices, matrix.indptr))
    return sp.csr_array((matrix.data, indices, starts), (matrix.shape[0], size))


def picking(columns: Array, size: int, weights: Array | float = 1.0) -> sp.csr_array:
    """The matrix with one row for each of these columns, which holds its weight there."""
    values = np.broadcast_to(weights, len(columns)).astype(float)
    starts = np.arange(len(columns) + 1, dtype=np.int32)
    return sp.csr_array((values, np.array(columns, np.int32), starts), (len(columns), size))


def largest(groups: Array, values: Array, count: int) -> Array:
    """The largest magnitude in each group, or zero."""
    sizes = np.zeros(count)
    np.maximum.at(sizes, groups, np.abs(values))
    return sizes


def distinct(indices: Array) -> Array:
    """As ``np.unique``, whose hashing is many times slower."""
    return np.flatnonzero(np.bincount(indices))


def row_of(matrix: sp.csr_array) -> Array:
    """The row of each stored entry."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def occurrence(values: Array) -> Array:
    """How many equal values come before each."""
    rank = np.zeros(len(values), int)
    if not (values[1:] > values[:-1]).all():
        order, places = np.argsort(values, kind="stable"), np.arange(len(values))
        starts = np.r_[True, np.diff(values[order]) > 0]
        rank[order] = places - np.maximum.accumulate(places * starts)
    return rank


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
