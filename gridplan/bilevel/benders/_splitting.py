"""Taking a program apart into its first stage and its second stages."""

from dataclasses import dataclass, replace

import numpy as np

from gridplan._errors import CaseError
from gridplan.bilevel.benders._recourse import Recourse, Watch
from gridplan.solvers._arrays import Array, largest, row_of
from gridplan.solvers._labels import Labels
from gridplan.solvers._program import Program


@dataclass(frozen=True)
class TwoStage:
    """The blocks that have the ``dimension`` fall apart along it. The others come first."""

    program: Program
    columns: Labels
    dimension: str
    watch: Watch

    def __post_init__(self) -> None:
        program = self.program
        if len(program.gates):
            raise CaseError(
                f"Benders decomposition needs finite limits, and "
                f"{self.columns.describe(program.gates[0, 0])} has none. Give the lines around it "
                "a capacity, or a capacity_max."
            )

    @property
    def stage(self) -> Array:
        """Each column's second stage, or -1 for the first."""
        stage = np.full(self.program.size + 1, -1)
        for block in self.columns.blocks.values():
            if self.dimension in block.dims:
                values = np.moveaxis(block.values, block.get_axis_num(self.dimension), -1)
                stage[values] = np.arange(values.shape[-1])
        return stage[:-1]

    def first(self) -> Program:
        stage = self.stage
        program = self._part(np.flatnonzero(stage < 0), np.flatnonzero(self._row_stage(stage) < 0))
        return replace(program, integer=self.program.integer[stage < 0])

    def seconds(self, count: int, solver: str | None) -> list[Recourse]:
        stage = self.stage
        of_row, links = self._row_stage(stage), self.program.matrix[:, stage < 0]
        seconds = []
        for k in range(count):
            columns, rows = np.flatnonzero(stage == k), np.flatnonzero(of_row == k)
            watch = self.watch[stage[self.watch.columns] == k]
            watch = replace(watch, columns=columns.searchsorted(watch.columns))
            program = self._part(columns, rows)
            program = replace(program, objective=replace(program.objective, constant=0.0))
            seconds.append(Recourse(program, links[rows], watch, solver))
        return seconds

    def _row_stage(self, stage: Array) -> Array:
        matrix, height = self.program.matrix, self.program.height
        of_row = largest(row_of(matrix), stage[matrix.indices] + 1.0, height).astype(int) - 1
        # A row that has no column at all may be one second stage's, and is checked there.
        return np.where(np.diff(matrix.indptr) == 0, 0, of_row)

    def _part(self, columns: Array, rows: Array) -> Program:
        program, bounds = self.program, self.program.bounds.on(columns, rows)
        return Program.continuous(
            program.objective.on(columns), program.matrix[rows][:, columns], bounds
        )
