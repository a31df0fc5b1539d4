"""Arithmetic on arrays of linopy's variable labels.

linopy aligns coordinates at every operator, which takes 45 ms for a small block, and what its
operators mean depends on a global setting. All arrays here share the axes (scenario, year,
period, asset), so numpy's broadcasting does the same job, and linopy gets finished blocks.
"""

from dataclasses import dataclass, field

import linopy
import numpy as np
import scipy.sparse as sp
import xarray as xr

from gridplan.solvers._arrays import Array


@dataclass(frozen=True)
class Terms:
    """An array of linear expressions. The last axis holds the terms; label -1 is no term."""

    weights: Array
    labels: Array

    __array_ufunc__ = None  # Makes `array * terms` call __rmul__.

    @classmethod
    def of(cls, labels: Array) -> "Terms":
        return cls(np.ones((*labels.shape, 1)), labels[..., None])

    @classmethod
    def stacked(cls, parts: list["Terms"]) -> "Terms":
        """Along a new axis in front."""
        width = max(part.labels.shape[-1] for part in parts)
        spare = [np.full(width - part.labels.shape[-1], -1) for part in parts]
        parts = [
            p + cls(0.0 * none, none) if len(none) else p
            for p, none in zip(parts, spare, strict=True)
        ]
        return cls(np.array([p.weights for p in parts]), np.array([p.labels for p in parts]))

    def __rmul__(self, factor: Array | float) -> "Terms":
        weights = self.weights * np.asarray(factor)[..., None]
        return Terms(weights, np.broadcast_to(self.labels, weights.shape))

    def __add__(self, other: "Terms") -> "Terms":
        shape = np.broadcast_shapes(self.labels.shape[:-1], other.labels.shape[:-1])
        first, second = self.broadcast(shape), other.broadcast(shape)
        return Terms(
            np.concatenate([first.weights, second.weights], axis=-1),
            np.concatenate([first.labels, second.labels], axis=-1),
        )

    def __sub__(self, other: "Terms") -> "Terms":
        return self + -1 * other

    def broadcast(self, shape: tuple[int, ...]) -> "Terms":
        full = (*shape, self.labels.shape[-1])
        return Terms(np.broadcast_to(self.weights, full), np.broadcast_to(self.labels, full))

    def first(self, count: int) -> "Terms":
        """Those of the first assets."""
        return Terms(self.weights[..., :count, :], self.labels[..., :count, :])

    def at(self, assets: Array) -> "Terms":
        return Terms(self.weights[..., assets, :], self.labels[..., assets, :])

    def at_periods(self, periods: Array) -> "Terms":
        return Terms(self.weights[:, :, periods], self.labels[:, :, periods])

    def rolled(self, axis: int) -> "Terms":
        """Each expression replaced by the one before it along an axis."""
        return Terms(np.roll(self.weights, 1, axis), np.roll(self.labels, 1, axis))

    def mapped(self, matrix: sp.csr_array) -> "Terms":
        """``matrix @ self`` along the asset axis."""
        lengths = np.diff(matrix.indptr)
        used = np.arange(lengths.max(initial=0)) < lengths[:, None]
        sources, factors = np.zeros(used.shape, int), np.zeros((*used.shape, 1))
        sources[used], factors[used, 0] = matrix.indices, matrix.data
        shape = (*self.labels.shape[:3], len(used), used.shape[1] * self.labels.shape[-1])
        labels = np.where(used[..., None], self.labels[..., sources, :], -1)
        return Terms(
            (factors * self.weights[..., sources, :]).reshape(shape), labels.reshape(shape)
        )

    def grouped(self, groups: Array, count: int) -> "Terms":
        """Sums along the asset axis, given each asset's group. Group -1 is left out."""
        members = np.flatnonzero(groups >= 0)
        entries = (np.ones(len(members)), (groups[members], members))
        return self.mapped(sp.csr_array(entries, shape=(count, len(groups))))

    def summed_from(self, axis: int) -> "Terms":
        """Sums over this axis and all later ones, which keep length one."""
        shape = (*self.labels.shape[:axis], *(1,) * (4 - axis), -1)
        return Terms(self.weights.reshape(shape), self.labels.reshape(shape))

    def summed_over_periods(self) -> "Terms":
        """Sums over the scenarios and periods, which keep length one."""
        _, years, _, assets, terms = shape = self.labels.shape
        summed = (1, years, 1, assets, shape[0] * shape[2] * terms)
        return Terms(*(a.transpose(1, 3, 0, 2, 4).reshape(summed) for a in vars(self).values()))

    def total(self) -> "Polynomial":
        used = (self.labels >= 0) & (self.weights != 0)
        return Polynomial(
            self.weights[used], np.array([self.labels[used], np.full(used.sum(), -1)])
        )

    def squares(self, factor: Array) -> "Polynomial":
        """The sum of each expression's square times its factor."""
        if not factor.any():
            return Polynomial()
        return (factor * self).dot(self)

    def dot(self, other: "Terms") -> "Polynomial":
        """The sum of each expression times the other's."""
        weights = self.weights[..., None] * other.weights[..., None, :]
        pairs = np.broadcast_arrays(self.labels[..., None], other.labels[..., None, :], weights)
        used = (pairs[0] >= 0) & (pairs[1] >= 0) & (weights != 0)
        return Polynomial(weights[used], np.array([pairs[0][used], pairs[1][used]]))


@dataclass(frozen=True)
class Polynomial:
    """One sum of linear and quadratic terms. A linear term's second label is -1."""

    weights: Array = field(default_factory=lambda: np.empty(0))
    labels: Array = field(default_factory=lambda: np.empty((2, 0), int))
    constant: float = 0.0

    def __add__(self, other: "Polynomial") -> "Polynomial":
        return Polynomial(
            np.r_[self.weights, other.weights],
            np.c_[self.labels, other.labels],
            self.constant + other.constant,
        )

    def __rmul__(self, factor: float) -> "Polynomial":
        return Polynomial(factor * self.weights, self.labels, factor * self.constant)

    def __neg__(self) -> "Polynomial":
        return -1 * self

    def __sub__(self, other: "Polynomial") -> "Polynomial":
        return self + -other

    def expression(self, model: linopy.Model) -> linopy.QuadraticExpression:
        data = {"coeffs": ("_term", self.weights), "vars": (("_factor", "_term"), self.labels)}
        return linopy.QuadraticExpression(xr.Dataset({**data, "const": self.constant}), model)
