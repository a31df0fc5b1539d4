"""A program that keeps its names while columns and rows are derived for it."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from gridplan.bilevel._scaling import typical_quantity
from gridplan.solvers._arrays import Array
from gridplan.solvers._labels import Labels, Origin
from gridplan.solvers._products import Products
from gridplan.solvers._program import Program


@dataclass(frozen=True)
class Form:
    """For each column, ``units`` is its worth as written and ``sizes`` a guess at its magnitude.

    Columns with the same number in ``rivals`` need never be nonzero together: some optimum has at
    most one of them so.
    """

    program: Program
    columns: Labels
    rows: Labels
    units: Array
    sizes: Array
    rivals: Array

    @classmethod
    def of(cls, program: Program, columns: Labels, rows: Labels) -> "Form":
        sizes = np.where(program.integer, 1.0, typical_quantity(program))
        return cls(program, columns, rows, np.ones(program.size), sizes, np.arange(program.size))

    def with_columns(
        self,
        origin: Origin,
        lower: Array | float = -np.inf,
        upper: Array | float = np.inf,
        *,
        units: Array | float = 1.0,
        sizes: Array | float = 1.0,
        rivals: Array | None = None,
        integer: bool = False,
    ) -> tuple["Form", Array]:
        """The form with one more column for each element picked, and these columns."""
        new = self.program.size + np.arange(len(origin.picked))
        if not len(new):
            return self, new
        lower, upper, units, sizes = np.broadcast_arrays(new, lower, upper, units, sizes)[1:]
        form = Form(
            program=self.program.with_columns(lower, upper, integer=integer),
            columns=self.columns.extended(origin),
            rows=self.rows,
            units=np.r_[self.units, units],
            sizes=np.r_[self.sizes, sizes],
            rivals=np.r_[self.rivals, new if rivals is None else rivals],
        )
        return form, new

    def with_rows(
        self,
        origin: Origin,
        matrix: sp.csr_array,
        lower: Array | float,
        upper: Array | float,
        products: Products | None = None,
    ) -> "Form":
        if not len(origin.picked):
            return self
        lower, upper = np.broadcast_arrays(origin.picked, lower, upper)[1:]
        program = self.program.with_rows(matrix, lower, upper, products)
        return replace(self, program=program, rows=self.rows.extended(origin))

    def having(self, **parts: object) -> "Form":
        """With these parts of the program replaced."""
        return replace(self, program=replace(self.program, **parts))  # type: ignore[arg-type]

    def bounded(self, lower: Array, upper: Array) -> "Form":
        return replace(self, program=self.program.bounded(lower=lower, upper=upper))
