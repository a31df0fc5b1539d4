"""The market's own constraints, one period at a time, made to hold over the ranges.

A period's **risk** is what the weight is paid on. For the unimodal set it is the sum of the units'
shares g ≥ 4/(9v²), where v standard deviations fit into a unit's range on both sides of its mean.
For the box it is the part of the units' own spans that the ranges leave out.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from gridplan._errors import numerical_failure
from gridplan.bilevel._robust import robust_counterpart
from gridplan.case._inputs import Inputs
from gridplan.case._moments import Moments, gauss
from gridplan.case._schema import TIME
from gridplan.market._model import build_market
from gridplan.market._rules import Market
from gridplan.solvers._arrays import Array, picking
from gridplan.solvers._clock import Clock
from gridplan.solvers._cones import Cones
from gridplan.solvers._growing import Growing
from gridplan.solvers._labels import Labels
from gridplan.solvers._program import Function, Program

# Risks are variables in thousandths, so that a solver's tolerance is far below what matters.
PER_RISK = 1e3
ACCURACY = 1e-9
# Below one standard deviation, where no plan is allowed, a share is continued as a straight line.
_LEAST_DEVIATIONS, _GRID, _MOST_ROUNDS = 1.0, 1.12, 200


@dataclass(frozen=True)
class Rating:
    """The least risk of a period on given lines, and the radii about the means that have it."""

    risk: float
    radius: Array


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


class Hour:
    """``program`` starts with the columns of ``lead``. It lacks only the shares' lower limits."""

    def __init__(self, hours: Hours, number: int, columns: Array, rows: Array) -> None:
        self._hours, self.time = hours, np.unravel_index(number, hours.shape)
        self._own, self._first, moments = columns, hours.lead.size, hours.moments
        outputs = self._positions("output", "unit")[moments.units]
        self.units, nominal = np.flatnonzero(outputs >= 0), hours.part(columns, rows)
        self._centre, self._size = outputs[self.units], nominal.size
        self._robust = robust_counterpart(
            nominal, np.arange(nominal.size) >= self._first, self._centre
        )
        anchor = moments.forecast if hours.box else moments.mean
        self._anchor, self._deviation, least, most = (
            values[self.time][self.units]
            for values in (anchor, moments.deviation, moments.least, moments.most)
        )
        self._varying = (self._deviation > 0) & (not hours.box)
        self._furthest = np.minimum(self._anchor - least, most - self._anchor)
        count, program = len(self.units), self._robust.program
        self._radius, self._share = program.size + np.arange(2 * count).reshape(2, count)
        program = program.with_columns(
            np.zeros(2 * count), np.r_[self._furthest, np.where(self._varying, np.inf, 0)]
        )
        half, centre, radius = (
            picking(own, program.size)
            for own in (self._robust.half_width, self._centre, self._radius)
        )
        for side in (1, -1):
            program = program.with_rows(
                half - radius + side * centre, side * self._anchor, np.full(count, np.inf)
            )
        self._widths, risk = 2 * half.sum(axis=0), np.zeros(program.size)
        risk[self._first - 1], risk[self._share] = 1, -1
        span = moments.span[self.time][self.units]
        wanted = PER_RISK * (hours.box and span.any())
        risk += wanted * 2 * (span > 0) @ half / (span.sum() or 1)
        self.program = program.with_rows(
            sp.csr_array([risk]), np.array([wanted]), np.array([np.inf])
        )
        steps = np.log(
            (self._furthest / self._deviation.clip(min=1e-300))[self._varying].max(initial=1)
        ) / np.log(_GRID)
        self._grid = _GRID ** np.arange(min(steps, 60) + 1)[:, None] * self._deviation

    def with_tangents(self, radii: list[Array]) -> Program:
        """Linear, with tangents on a grid and at these radii."""
        program, (rows, least) = (
            self._symmetric(self.program),
            self._tangents(np.vstack([self._grid, *radii])),
        )
        return program.with_rows(rows, least, np.full(len(least), np.inf))

    def with_cones(self) -> Program:
        """Exact, by the paper's (24) and (25): vz ≥ 2/3 and g ≥ z²."""
        count, program = int(self._varying.sum()), self.program
        free = np.full(7 * count, np.inf)
        own = program.size + np.arange(7 * count)
        program = program.with_columns(-free, free)
        size, members = program.size, own[count:].reshape(6, count)
        v = picking(self._radius[self._varying], size, 1 / self._deviation[self._varying])
        g, z = picking(self._share[self._varying], size, 1 / PER_RISK), picking(own[:count], size)
        parts = (v + z, 0), (v - z, 0), (0 * z, np.sqrt(8 / 3)), (g, 1), (g, -1), (2 * z, 0)
        for member, (terms, constant) in zip(members, parts, strict=True):
            program = program.with_rows(
                picking(member, size) - terms, *np.full((2, count), float(constant))
            )
        cones = Cones(np.r_[members[:3].T.ravel(), members[3:].T.ravel()], np.full(2 * count, 3))
        return replace(program, cones=cones)

    def rate(self, plan: Array, clock: Clock, enough: float = 0.0) -> Rating | None:
        """None if the clock expires. A risk of ``enough`` or less need not be the least."""
        goal, bounds, best = (
            np.zeros(self.program.size),
            self._on(plan, self._symmetric(self.program)),
            Rating(np.inf, 0 * self._anchor),
        )
        goal[self._first - 1] = 1
        for _ in range(_MOST_ROUNDS):
            found = self._solver.solve(goal, *bounds, clock)
            if found.status in ("infeasible", "stopped"):
                return best if found.status == "infeasible" else None
            if found.x is None:
                raise numerical_failure()
            radius, risk = found.x[self._radius].clip(min=0), found.objective / PER_RISK
            if not self._hours.box:
                risk = float(self.shares(radius).sum())
            best = min(best, Rating(risk, radius), key=lambda rating: rating.risk)
            if best.risk <= max(enough, found.objective / PER_RISK + ACCURACY):
                break
            self._solver.add_rows(*self._tangents(radius[None]))
        return best

    def widest(self, plan: Array) -> tuple[Array, Array, dict[str, Array]]:
        """The widest ranges that have the least risk, and the policy that moves least in them.

        The policy is by unit and by line: their values at the means, and then their slopes.
        """
        rating, robust, moments = self.rate(plan, Clock()), self._robust, self._hours.moments
        lower, upper = self._on(plan, self.program)
        assert rating is not None
        lower[self._radius] = (rating.radius * self._varying * (1 - 1e-10)).clip(max=self._furthest)
        if self._hours.box:
            upper[self._first - 1] = PER_RISK * (rating.risk + ACCURACY / 10)
        x, moved = (
            self._solver.solve(-self._widths, lower, upper, Clock()).x,
            np.zeros(self.program.size),
        )
        if x is None:
            raise numerical_failure()
        ends, moved[robust.up], moved[robust.down] = np.r_[self._centre, robust.half_width], 1, 1
        lower[ends] = upper[ends] = x[ends]
        lower[self._radius] = 0
        # Rounding may leave no policy at exactly these ends. The one at hand serves as well.
        calmest = self._solver.solve(moved, lower, upper, Clock()).x
        x = x if calmest is None else calmest
        centre, half, ranges = (
            x[self._centre],
            x[robust.half_width],
            np.zeros((2, len(moments.units))),
        )
        ranges[:, self.units] = centre - half, centre + half
        policy = np.zeros((1 + len(moments.units), self._size + 1))
        slopes = robust.responses(x, self._size) / np.where(half > 1e-9, half, np.inf)[:, None]
        policy[0, :-1] = x[: self._size] + (moments.mean[self.time][self.units] - centre) @ slopes
        policy[1 + self.units, :-1] = slopes
        units = (
            np.where(self._hours.inputs.consumer, -1, 1)
            * policy[:, self._positions("output", "unit")]
        )
        low, high = ranges.clip(moments.least[self.time], moments.most[self.time])
        return low, high, {"unit": units, "line": policy[:, self._positions("flow", "line")]}

    def shares(self, radius: Array) -> Array:
        """Of the units that are present."""
        value, slope, at = self._touching(radius)
        return self._varying * (value + slope * (radius - at))

    def _touching(self, radius: Array) -> tuple[Array, Array, Array]:
        """A share's value and slope at these radii, or at the least that has its formula."""
        deviation = np.where(self._varying, self._deviation, 1)
        at = np.maximum(radius, _LEAST_DEVIATIONS * deviation)
        return (value := gauss(at / deviation)), -2 * value / at, at

    def _tangents(self, radii: Array) -> tuple[sp.csr_array, Array]:
        value, slope, at = (part[:, self._varying].ravel() for part in self._touching(radii))
        share, radius = (
            np.tile(own[self._varying], len(radii)) for own in (self._share, self._radius)
        )
        # A solver would drop a slope that is tiny, and then demand too much. Such a share is nil.
        steep, size = PER_RISK * slope < -1e-8, self.program.size
        rows = picking(share, size) - picking(radius, size, PER_RISK * slope)
        return rows[steep], PER_RISK * (value - slope * at)[steep]

    def _symmetric(self, program: Program) -> Program:
        """Centred on the means, since only that part of a range adds probability."""
        lower, upper = program.bounds.lower.copy(), program.bounds.upper.copy()
        if not self._hours.box:
            lower[self._centre] = upper[self._centre] = self._anchor
        return program.bounded(lower=lower, upper=upper)

    def _on(self, plan: Array, program: Program) -> tuple[Array, Array]:
        lower, upper = program.bounds.lower.copy(), program.bounds.upper.copy()
        lower[: len(plan)] = upper[: len(plan)] = plan
        bounds = program.closed(lower, upper).bounds
        return bounds.lower, bounds.upper

    @cached_property
    def _solver(self) -> Growing:
        return Growing(self.with_tangents([]).relaxed(), 0)

    def _positions(self, name: str, kind: str) -> Array:
        """Of a block's variables in this period's program, or -1."""
        if (block := self._hours.problem.columns.blocks.get(name)) is None:
            return np.full(self._hours.inputs.size(kind), -1)
        columns = block.values[self.time]
        return np.where(columns < 0, -1, self._first + self._own.searchsorted(columns))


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
