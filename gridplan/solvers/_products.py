"""Products of two columns, as they stand in the rows of a program."""

from dataclasses import dataclass, field, replace

import numpy as np
import scipy.sparse as sp

from gridplan.solvers._arrays import Array


def _indices() -> Array:
    return np.empty(0, int)


@dataclass(frozen=True)
class Products:
    """Each term adds ``weight * x[first] * x[second]`` to its ``row``."""

    row: Array = field(default_factory=_indices)
    first: Array = field(default_factory=_indices)
    second: Array = field(default_factory=_indices)
    weight: Array = field(default_factory=lambda: np.empty(0))

    @classmethod
    def of(cls, hessian: sp.csr_array, row: int = 0) -> "Products":
        """The terms of ``x @ hessian @ x / 2``."""
        entries = sp.coo_array(hessian)
        return cls(np.full(entries.nnz, row), entries.row, entries.col, entries.data / 2).summed()

    def __len__(self) -> int:
        return len(self.row)

    def __getitem__(self, which: Array) -> "Products":
        return Products(self.row[which], self.first[which], self.second[which], self.weight[which])

    def __add__(self, other: "Products") -> "Products":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Products(*(np.concatenate(pair) for pair in pairs))

    def times(self, factor: Array | float) -> "Products":
        return replace(self, weight=self.weight * factor)

    def in_rows(self, row: Array | int) -> "Products":
        return replace(self, row=np.broadcast_to(row, self.row.shape))

    def touching(self, columns: Array) -> Array:
        """A mask of the terms that have a factor among the masked columns."""
        return columns[self.first] | columns[self.second]

    def summed(self) -> "Products":
        """Like terms joined, with ``first <= second``. Those that cancel are gone."""
        if not len(self):
            return self
        keys = np.array([self.row, *np.sort([self.first, self.second], axis=0)], int)
        order = np.lexsort(keys[::-1])
        keys, weight = keys[:, order], self.weight[order]
        starts = np.flatnonzero(np.r_[True, np.diff(keys).any(axis=0)])
        total = np.add.reduceat(weight, starts)
        kept = ~(np.abs(total) <= 1e-11 * np.add.reduceat(np.abs(weight), starts))
        row, first, second = keys[:, starts[kept]]
        return Products(row, first, second, total[kept])

    def values(self, x: Array, rows: int) -> Array:
        return np.bincount(self.row, self.weight * x[self.first] * x[self.second], rows)

    def jacobian(self, x: Array, rows: int) -> sp.csr_array:
        slopes = np.r_[self.weight * x[self.second], self.weight * x[self.first]]
        places = np.r_[self.row, self.row], np.r_[self.first, self.second]
        return sp.csr_array((slopes, places), (rows, len(x)))

    def hessian(self, size: int) -> sp.csr_array:
        """The second derivatives of the sum of all terms."""
        half = sp.csr_array((self.weight, (self.first, self.second)), (size, size))
        return half + half.T
