"""The market's own constraints, cut into the planner's and those of each period."""

from dataclasses import replace

import numpy as np

from gridplan.case._inputs import Inputs
from gridplan.case._moments import Moments
from gridplan.case._schema import TIME
from gridplan.market._model import build_market
from gridplan.market._rules import Market
from gridplan.planners.accommodation._hour import Hour
from gridplan.solvers._arrays import Array
from gridplan.solvers._labels import Labels
from gridplan.solvers._program import Function, Program


class Hours:
    """``lead`` has the planner's own columns and rows, and last the risk of the worst period."""

    def __init__(self, inputs: Inputs, moments: Moments, *, box: bool) -> None:
        self.inputs, self.moments, self.box = inputs, moments, box
        model = build_market(_physical(inputs, moments), Market(), planned=True)
        self.problem = problem = model.maximising(-model.upgrade_cost)
        self.shape, whole = inputs.shape("unit")[:3], problem.program
        self.count, self.leading = int(np.prod(self.shape)), np.flatnonzero(problem.leader_columns)
        self.lead = self.part(np.empty(0, int), np.flatnonzero(problem.leader_rows))
        self._columns, self._rows = self._by_hour(problem.columns), self._by_hour(problem.rows)
        self.cost = np.r_[whole.objective.linear[self.leading], 0]
        self._made: dict[int, Hour] = {}

    def __getitem__(self, number: int) -> "Hour":
        """As many as fit in about a gigabyte stay warm."""
        hour = self._made.get(number) or Hour(
            self, number, self._columns[number], self._rows[number]
        )
        if len(self._made) * (5000 + hour.program.size) < 1_000_000:
            self._made[number] = hour
        return hour

    def as_expected(self) -> Inputs:
        """With the uncertain units held at what is expected of them."""
        output = self.moments.forecast if self.box else self.moments.mean
        return _between(self.inputs, self.moments, output, output)

    def part(self, columns: Array, rows: Array) -> Program:
        """The planner's columns, the risk and these columns, under these rows."""
        whole, count = (
            self.problem.program.with_columns(np.zeros(1), np.full(1, np.inf)),
            len(self.problem.columns),
        )
        columns, place = np.r_[self.leading, count, columns], np.full(count + 1, -1)
        place[columns] = np.arange(len(columns))
        gates = whole.gates[place[whole.gates[:, 0]] >= 0]
        return Program(
            Function.affine(np.zeros(len(columns))),
            whole.matrix[rows][:, columns],
            whole.bounds.on(columns, rows),
            whole.integer[columns],
            np.c_[place[gates[:, :2]], gates[:, 2]],
        )

    def _by_hour(self, labels: Labels) -> list[Array]:
        numbers = np.arange(self.count).reshape(*self.shape, 1)
        timed = {
            name: np.broadcast_to(numbers, block.shape)
            for name, block in labels.blocks.items()
            if set(TIME) <= set(block.dims)
        }
        hour = labels.vector(timed, -1)
        order = np.argsort(hour, kind="stable")
        return np.split(order, hour[order].searchsorted(np.arange(self.count)))[1:]


def _physical(inputs: Inputs, moments: Moments) -> Inputs:
    """The uncertain units span all of their limits, and no cost adds a variable or a curve."""
    inputs = _between(inputs, moments, moments.least, moments.most)
    costs = "curtailment_cost line_flow_cost quadratic_cost demand_slope line_quadratic_cost"
    return replace(
        inputs, given={k: own for k, own in inputs.given.items() if k not in costs.split()}
    )


def _between(inputs: Inputs, moments: Moments, least: Array, most: Array) -> Inputs:
    """With these limits on the uncertain units' output, and with no load that may be shed."""
    shares = {}
    for name, ends in (("min_output", least), ("availability", most)):
        shares[name] = np.broadcast_to(inputs[name], inputs.shape("unit")).copy()
        shares[name][..., moments.units] = ends / np.where(moments.most > 0, moments.most, 1)
    return inputs.replaced(voll=np.full_like(inputs.voll, np.nan), **shares)
