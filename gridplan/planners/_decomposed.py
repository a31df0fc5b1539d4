"""Benders decomposition by scenario, from the workers to the verified equilibrium."""

import hashlib
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gridplan._errors import CaseError, SolverError
from gridplan.bilevel._decision import inner_gap
from gridplan.bilevel._problem import UnboundedError
from gridplan.bilevel._response import out_of_time
from gridplan.bilevel.benders._benders import Benders, Goal, NoDecisionError, Point, StoppedError
from gridplan.bilevel.benders._checkpoint import Checkpoint
from gridplan.bilevel.benders._splitting import TwoStage
from gridplan.bilevel.benders._workers import worker_count, working
from gridplan.case._investments import Investments
from gridplan.case._schema import ASSETS
from gridplan.market._clearing import Equilibrium, capacities
from gridplan.market._diagnosis import explained
from gridplan.market._model import build_market
from gridplan.market._rules import refuse_exact
from gridplan.market._scenarios import Scenarios
from gridplan.planners._study import Study
from gridplan.planners._verifying import Claim
from gridplan.solvers._arrays import Array
from gridplan.solvers._choice import choose, open_session, solve

# Columns up to which a case that no plan suits is diagnosed as a whole.
_DIAGNOSED = 300_000
# Nonzeros above which an interior-point method finds the first investments sooner.
_LONG = 20_000


@dataclass(frozen=True)
class Spread:
    """Where the scenarios are solved, and where the run is kept."""

    workers: int | None = None
    client: Any = None
    checkpoint: str | os.PathLike[str] | None = None

    def require_unused(self, method: str) -> None:
        for name in (name for name, value in vars(self).items() if value is not None):
            raise CaseError(f"Method {method!r} does not work by scenario, so it takes no {name}.")


class Decomposed:
    def __init__(
        self, study: Study, scenarios: Scenarios, sample: TwoStage, benders: Benders
    ) -> None:
        self.study, self.scenarios, self.benders, self._sample = study, scenarios, benders, sample

    def start(self) -> None:
        """Evaluate what would be best if the first scenario were certain.

        That takes about as long as verifying will, so this time is set aside.
        """
        benders, first, started = self.benders, self.benders.first, time.monotonic()
        if not benders.points:
            x, program = None, self._sample.program
            if not first.integer.any() and program.matrix.nnz > _LONG:
                x = (
                    open_session(program, "clarabel", quick=True)
                    .solve(program.bounds, benders.clock)
                    .x
                )
            if x is None:
                x = solve(program, benders.clock, duals=False, gap=1e-2).x
            x = np.zeros(first.size) if x is None else x[self._sample.stage < 0]
            lower, upper = first.bounds.lower, first.bounds.upper
            x = np.where(x - lower < 1e-8 * x.max(initial=0), lower, x.clip(lower, upper))
            started = time.monotonic()
            benders.evaluate(np.where(first.integer, x.round(), x))
        benders.clock = benders.clock.shifted(-1.5 * (time.monotonic() - started))
        # From a feasible point on, the in-out steps keep close to the feasible ones.
        for share in (0.25, 2.0):
            if all(point.cost == np.inf for point in benders.points):
                benders.evaluate(benders.larger(benders.points[0].x, share))

    def decision(self, solution: dict[str, Any]) -> Array:
        """The first stage of a solution in blocks."""
        blocks = self._sample.columns.blocks
        first = {
            n: v for n, v in solution.items() if n in blocks and "scenario" not in blocks[n].dims
        }
        return self._sample.columns.vector(first)[self._sample.stage < 0]

    def verified(self, x: Array, losing: list[Array] | None) -> tuple[Investments, Equilibrium]:
        self.study.progress.stage = "verifying"
        inputs, columns, full = (
            self.study.inputs,
            self._sample.columns,
            np.zeros(self._sample.program.size),
        )
        full[self._sample.stage < 0] = x
        solution = columns.labelled(full)
        built = Investments.chosen(inputs, solution)
        built = built.with_capacity(**{kind: capacities(inputs, solution, kind) for kind in ASSETS})
        cost = self.benders.first.objective(x)
        return built, self.scenarios.clear(built, cost, losing, self.benders.workers)


@contextmanager
def decomposed(
    study: Study, scenarios: Scenarios, spread: Spread, *, own_solver: bool = True
) -> Iterator[Decomposed]:
    """Inside, Ctrl-C expires the clock. If ``own_solver``, the scenarios get the study's."""
    refuse_exact(study.market)
    options, count = study.solving, worker_count(spread.workers, spread.client)
    checkpoint = (
        None if spread.checkpoint is None else Checkpoint(spread.checkpoint, _identity(scenarios))
    )
    certain = scenarios.only(np.arange(1))
    sample = replace(
        certain, inputs=certain.inputs.replaced(probability=np.ones((1, 1, 1, 1)))
    ).two_stage()
    solver = options.solver if own_solver else None
    choose(sample.program.relaxed(), solver)
    with working(scenarios.recipes(count, solver), spread.workers, spread.client) as workers:
        benders = Benders(sample.first(), workers, study.clock, options.gap)
        if checkpoint is not None:
            checkpoint.restore(benders)
            benders.listeners.append(lambda _: checkpoint.save(benders))
        try:
            with study.clock.catching_interrupt():
                yield Decomposed(study, scenarios, sample, benders)
        except (UnboundedError, NoDecisionError):
            _diagnose(scenarios)
            raise
        finally:
            if checkpoint is not None:
                checkpoint.save(benders, now=True)


def least_cost(run: Decomposed) -> tuple[Investments, Equilibrium, Claim]:
    benders, progress = run.benders, run.study.progress
    progress.stage = "benders"
    benders.listeners.append(
        lambda _: progress.update(-min(p.cost for p in benders.points), -benders.bound)
    )
    try:
        run.start()
        benders.minimise(Goal(), inner_gap(run.study.solving))
        benders.vertex(Goal())
    except StoppedError:
        pass
    best: Point | None = min(benders.points, key=Goal(), default=None)
    if best is None or best.cost == np.inf:
        if benders.clock.expired:
            raise out_of_time(run.study.clock)
        raise SolverError("Benders decomposition failed numerically. Try another method.")
    return *run.verified(best.x, None), Claim(-best.cost, -benders.bound, "benders")


def _diagnose(scenarios: Scenarios) -> None:
    """Reword the error that is being handled, from as many scenarios as one model can hold."""
    count = min(scenarios.inputs.size("scenario"), max(1, _DIAGNOSED // scenarios.columns))
    inputs = scenarios.inputs.of_scenarios(np.arange(count))
    model = build_market(inputs, scenarios.market, planned=True)
    with explained(model.maximising(model.objective), inputs):
        raise


def _identity(scenarios: Scenarios) -> str:
    """All that cuts and counts depend on. The standard's limits are no part of it."""
    inputs, standard, digest = scenarios.inputs, scenarios.standard, hashlib.sha256()
    labels = {name: index.astype(str).tolist() for name, index in inputs.index.items()}
    digest.update(repr((labels, scenarios.market, standard and float(standard.threshold))).encode())
    for name, values in sorted(inputs.given.items()):
        plain = (
            repr(values.tolist()).encode()
            if values.dtype.kind == "U"
            else np.nan_to_num(values + 0.0, nan=-1e301).tobytes()
        )
        digest.update(repr((name, values.shape)).encode() + plain)
    return digest.hexdigest()
