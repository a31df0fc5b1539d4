"""Clearing the local markets, each feeder and period on its own."""

from dataclasses import replace

import numpy as np

from gridplan._errors import CaseError, InfeasibleError, SolverError, numerical_failure
from gridplan.bilevel._certificate import certify
from gridplan.bilevel._hierarchy import Hierarchy
from gridplan.bilevel._lowering import lower
from gridplan.bilevel._response import out_of_time
from gridplan.case._feeders import Feeders, revised
from gridplan.case._inputs import Inputs
from gridplan.market._diagnosis import local_diagnosis
from gridplan.market._interface import Band, nomination_range
from gridplan.market._local import add_local_markets
from gridplan.market._rules import Market
from gridplan.results._local import LocalOutcome
from gridplan.solvers._arrays import Array
from gridplan.solvers._choice import solve
from gridplan.solvers._clock import Clock
from gridplan.solvers._optimality import measure
from gridplan.solvers._parts import Part, parts
from gridplan.solvers._program import Program

# As shares of the largest price: what losses and imbalance cost on top, to settle ties.
_TIE_PRICES = {"local_current": 1e-5, "local_above": 1e-4, "local_below": 1e-4}


class LocalMarkets:
    """They depend on the wholesale market through the nominations alone."""

    def __init__(self, inputs: Inputs, market: Market) -> None:
        self._inputs, self._price = revised(inputs), float(market.imbalance_price)
        self._band: Band | None = None
        self._nominable = nomination_range(inputs)
        bilevel, self._feeders = Hierarchy(), Feeders(inputs)
        level = bilevel.add_follower("local markets")
        model = add_local_markets(bilevel, level, inputs, market, None)
        level.maximise(model.objective.expression(bilevel.model))
        self._problem = problem = lower(bilevel.statement())
        self._scale, program, columns = model.scale, problem.program, problem.columns
        self._import, self._above, self._below = (
            columns.blocks[f"local_{name}"].values.ravel() for name in ("import", "above", "below")
        )
        number = np.full(problem.blocks.max() + 1, -1)
        number[problem.blocks[self._import]] = np.arange(len(self._import))
        of_column = number[problem.blocks]
        self._parts = parts(program, of_column, of_column[problem.anchors], len(self._import))
        lost = np.abs(self._feeders.impedance) * model.scale
        sizes = {"local_current": np.broadcast_to(lost, inputs.shape("local_line"))}
        sizes |= dict.fromkeys(("local_above", "local_below"), np.ones(inputs.shape("feeder")))
        self._ties = columns.vector(
            {name: _TIE_PRICES[name] * size for name, size in sizes.items()}
        )
        # With losses on the way to every unit, tight cones leave the flows no freedom.
        ideal = (self._feeders.impedance == 0).any()
        self._curved = not (ideal or np.isin(self._feeders.seat, self._feeders.root).any())

    def band(self, clock: Clock) -> Band:
        """It is also where a feeder that has no dispatch is found out."""
        if self._band is None:
            least, most = self._nominable
            lower = self._end(least, self._above, clock)
            upper = self._end(most, self._below, clock) if self._price else lower
            self._band = Band(lower, np.maximum(lower, upper), self._price)
        return self._band

    def clear(self, nomination: Array) -> tuple[LocalOutcome, dict[str, float]]:
        """The outcome, and the worst residuals of its optimality conditions."""
        program = self._against(nomination)
        x, duals, residuals = np.zeros(program.size), np.zeros(program.height), dict[str, float]()
        for part in self._parts:
            own, unit = self._own(part, program)
            if (found := self._optimum(part, own, Clock())) is None:
                raise CaseError(
                    f"The local market of {self._where(part)} is unbounded. Look for a "
                    "unit of infinite capacity at its root."
                )
            x[part.columns], duals[part.rows] = found[0], unit * found[1]
            for name, value in certify(own, *found).residuals.items():
                residuals[f"local_{name}"] = max(value, residuals.get(f"local_{name}", 0.0))
        return self._outcome(nomination, x, duals), residuals

    def _against(self, nomination: Array) -> Program:
        program, step = (
            self._problem.program,
            self._problem.rows.vector({"local_imbalance": nomination}),
        )
        return program.bounded(
            row_lower=program.bounds.row_lower + step, row_upper=program.bounds.row_upper + step
        )

    def _end(self, nomination: Array, missed: Array, clock: Clock) -> Array:
        """The imports under the furthest nominations. An infinite one is always ``missed``."""
        endless, ends = np.isinf(nomination).ravel(), nomination.flatten()
        program = self._against(np.where(endless, 0, ends))
        lower, upper = program.bounds.lower.copy(), program.bounds.upper.copy()
        upper[self._above[endless]] = upper[self._below[endless]] = 0
        lower[missed[endless]], upper[missed[endless]] = -np.inf, np.inf
        program = program.bounded(lower=lower, upper=upper)
        for k, part in enumerate(self._parts):
            try:
                found = self._optimum(part, self._own(part, program)[0], clock)
            except SolverError:
                # Paid to take all it can, a feeder may go to the edge of voltage collapse. That end
                # counts as infinite, and the certificate fails if a nomination is beyond it.
                if not endless[k] or clock.expired:
                    raise
                found = None
            if found is not None:
                ends[k] = found[0][part.columns == self._import[k]].item()
        taken = ends.reshape(nomination.shape)
        return np.where(np.isclose(taken, nomination, rtol=1e-9, atol=1e-9), nomination, taken)

    def _own(self, part: Part, whole: Program) -> tuple[Program, float]:
        """Under the whole program's bounds, with prices of about a hundred, and their unit."""
        unit, bounds = (
            part.program.objective.magnitude / 64,
            whole.bounds.on(part.columns, part.rows),
        )
        return replace(
            part.program, objective=1 / unit * part.program.objective, bounds=bounds
        ), unit

    def _optimum(self, part: Part, program: Program, clock: Clock) -> tuple[Array, Array] | None:
        """Of several optima, that with the least imbalance and losses. None if it is unbounded."""
        found = solve(program, clock, "clarabel")
        if found.status == "unbounded":
            return None
        if found.status == "stopped":
            raise out_of_time(clock)
        if found.status == "infeasible":
            reason = local_diagnosis(self._problem, part, program)
            raise InfeasibleError(f"No local dispatch of {self._where(part)} {reason}")
        if (x := found.x) is None or (duals := found.duals) is None:
            raise numerical_failure()
        members = x[program.cones.members]
        if (
            self._curved
            and (program.cones.depth(members) <= 1e-8 * program.cones.norm(members)).all()
        ):
            return x, duals
        goal = replace(
            program.objective, linear=program.objective.linear + 64 * self._ties[part.columns]
        )
        tied = solve(replace(program, objective=goal), clock, "clarabel").x
        if tied is not None and measure(program, tied, duals).worst <= 1e-7:
            return tied, duals
        return x, duals

    def _where(self, part: Part) -> str:
        where = self._problem.columns.locate(int(np.intersect1d(part.columns, self._import)[0]))[1]
        times = [name for name in ("period", "scenario") if self._inputs.size(name) > 1]
        return f"feeder {str(where['feeder'])!r} in " + ", ".join(
            f"{name} {where[name]}" for name in ("year", *times)
        )

    def _outcome(self, nomination: Array, x: Array, duals: Array) -> LocalOutcome:
        inputs = self._inputs
        blocks = self._problem.solution(x) | self._problem.rows.labelled(duals, 0.0)

        def values(name: str, dimension: str) -> Array:
            block = blocks.get(f"local_{name}")
            return (
                np.zeros(inputs.shape(dimension)) if block is None else np.nan_to_num(block.values)
            )

        def price(kind: str) -> Array:
            both = (values(f"{prefix}{kind}balance", "local_node") for prefix in ("", "lossless_"))
            return sum(both, np.zeros(1)) / inputs.weight

        def power(name: str, dimension: str) -> Array:
            return values(name, dimension) + 1j * values(f"reactive_{name}", dimension)

        return LocalOutcome(
            inputs=inputs,
            imbalance_price=self._price,
            nomination=nomination,
            taken=power("import", "feeder"),
            dispatch=inputs.sign * power("output", "unit"),
            flow=power("flow", "local_line"),
            squared_current=self._scale * values("current", "local_line"),
            squared_voltage=values("voltage", "local_node"),
            price=price("") + 1j * price("reactive_"),
        )
