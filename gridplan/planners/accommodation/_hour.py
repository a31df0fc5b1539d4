"""One period's constraints, made to hold over the ranges.

A period's **risk** is what the weight is paid on. For the unimodal set it is the sum of the units'
shares g ≥ 4/(9v²), where v standard deviations fit into a unit's range on both sides of its mean.
For the box it is the part of the units' own spans that the ranges leave out.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp

from gridplan._errors import numerical_failure
from gridplan.bilevel._robust import robust_counterpart
from gridplan.case._moments import gauss
from gridplan.solvers._arrays import Array, picking
from gridplan.solvers._clock import Clock
from gridplan.solvers._cones import Cones
from gridplan.solvers._growing import Growing
from gridplan.solvers._program import Program

if TYPE_CHECKING:
    from gridplan.planners.accommodation._hours import Hours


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


class Hour:
    """``program`` starts with the columns of ``lead``. It lacks only the shares' lower limits."""

    def __init__(self, hours: "Hours", number: int, columns: Array, rows: Array) -> None:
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

    def widest(self) -> tuple[Array, Array, dict[str, Array]]:
        """The widest ranges that have the least risk, and the policy that moves least in them.

        The policy is by unit and by line: their values at the means, and then their slopes.
        """
        plan = np.empty(0)  # The lines are as built.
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
        units = self._hours.inputs.sign * policy[:, self._positions("output", "unit")]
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
