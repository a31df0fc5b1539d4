"""The cheapest plan so far that meets the standard, and the record of all that were tried."""

from dataclasses import replace
from operator import methodcaller
from typing import Any

import numpy as np
import scipy.sparse as sp

from gridplan.bilevel._decision import inner_gap
from gridplan.bilevel.benders._benders import Point
from gridplan.bilevel.benders._recourse import Excess
from gridplan.case._standard import Standard
from gridplan.planners._decomposed import Decomposed
from gridplan.solvers._arrays import Array
from gridplan.solvers._choice import solve
from gridplan.solvers._program import Bounds, Function, Program, absolute_gap

_HISTORY = ("stage", "setting", "cost", "investment", "lole", "best", "bound")
_PRICING_ROUNDS = 4


class Search:
    """While ``checking``, every point that Benders evaluates is a candidate.

    With ``fewest``, a candidate that fails is tried again with the best of its equally cheap
    dispatches.
    """

    def __init__(self, run: Decomposed, standard: Standard) -> None:
        self.run, self.benders, self.standard = run, run.benders, standard
        self.best: Point | None = None
        self.checking, self.fewest, self.bound = True, False, -np.inf
        self.stage, self.setting = "checkpoint", np.nan
        self._history: list[tuple[Any, ...]] = []
        self._rejected: set[int] = set()
        self.benders.listeners.insert(0, self._hear)

    def begin(self, stage: str, setting: float = np.nan) -> None:
        self.stage, self.setting = stage, setting
        self.run.study.progress.stage = stage

    def recall(self) -> None:
        """Go through the points of a checkpoint."""
        for point in self.benders.points:
            self._hear(point)

    @property
    def cost(self) -> float:
        return np.inf if self.best is None else self.best.cost

    @property
    def proven_bound(self) -> float:
        return min(self.cost, max(self.bound, self.benders.bound))

    @property
    def proven(self) -> bool:
        gap = inner_gap(self.run.study.solving)
        return self.best is not None and self.cost - self.proven_bound <= absolute_gap(
            self.cost, gap
        )

    def hours(self, point: Point) -> Array:
        """By year and node, in one vector."""
        return np.sum([own.counts for own in point.excess], axis=0)

    def meets(self, point: Point) -> bool:
        return point.cost < np.inf and self.standard.holds(self.hours(point))

    def strain(self, point: Point) -> float:
        """How many times over the worst limit is used up."""
        if point.cost == np.inf:
            return np.inf
        totals, limits = self.standard.totals(self.hours(point)), self.standard.limits
        return float((totals / limits.clip(min=1e-9)).max())

    def consider(self, point: Point, *, fewest: bool = False) -> bool:
        """Hold the point if it is cheaper and meets the standard."""
        if point.cost >= self.cost:
            return False
        if not self.meets(point) and (fewest or self.fewest) and id(point) not in self._rejected:
            self._rejected.add(id(point))
            point = self._with_fewest(point)
        if self.meets(point):
            self.best = point
        return self.best is point

    def history(self) -> dict[str, Any]:
        columns = list(zip(*self._history, strict=True)) or [()] * len(_HISTORY)
        return {
            f"search_{name}": (("iteration",), np.array(values, str if name == "stage" else float))
            for name, values in zip(_HISTORY, columns, strict=True)
        }

    def _hear(self, point: Point) -> None:
        if self.checking:
            self.consider(point)
        nodes = self.standard.members.shape[1]
        lole = self.hours(point).reshape(-1, nodes).sum(axis=1).max() if point.excess else np.nan
        state = self.cost, self.proven_bound
        self._history.append((self.stage, self.setting, point.cost, point.investment, lole, *state))
        self.run.study.progress.update(-self.cost, -self.proven_bound)

    def _with_fewest(self, point: Point) -> Point:
        """One limit a year is met, if at all, by the fewest hours in each scenario.

        Limits by node compete, so hours get dearer where one is broken, and the dispatches that
        have turned up are mixed.
        """
        standard, options = self.standard, [point.excess]
        prices = np.ones(standard.excess(self.hours(point)).shape)
        for _ in range(1 if prices.size == 1 else _PRICING_ROUNDS):
            prices *= np.where(standard.excess(self.hours(point)) > 0, 4, 1)
            by_node = (np.isfinite(standard.limits) * prices @ standard.members).ravel()
            options.append(self.benders.ask(methodcaller("fewest", point.x, by_node)))
            point = replace(point, excess=options[-1])
            if not self.meets(point) and prices.size > 1 and (mixed := self._mixed(options)):
                return replace(point, excess=mixed)
            if self.meets(point):
                break
        return point

    def _mixed(self, options: list[list[Excess]]) -> list[Excess] | None:
        """One of the options for each scenario, so that all limits hold."""
        flat, count = [own for option in options for own in option], len(options[0])
        totals = np.array([self.standard.totals(own.counts) for own in flat])
        limits = np.broadcast_to(self.standard.limits, totals.shape[1:]).ravel()
        matrix = sp.vstack(
            [
                sp.hstack([sp.eye_array(count)] * len(options)),
                sp.csr_array(totals.reshape(len(flat), -1).T),
            ],
            format="csr",
        )
        ones, size = np.ones(count), len(flat)
        bounds = Bounds(
            np.zeros(size),
            np.ones(size),
            np.r_[ones, -np.inf * np.ones(len(limits))],
            np.r_[ones, limits],
        )
        program = Program(Function.affine(np.zeros(size)), matrix, bounds, np.ones(size, bool))
        if (x := solve(program, self.benders.clock.within(5.0)).x) is None:
            return None
        return [options[k][s] for s, k in enumerate(x.reshape(len(options), count).argmax(axis=0))]
