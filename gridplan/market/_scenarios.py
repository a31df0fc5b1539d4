"""The market scenario by scenario, once the investments are known."""

from dataclasses import dataclass, fields, replace
from functools import partial

import numpy as np

from gridplan.bilevel._certificate import Certificate
from gridplan.bilevel.benders._recourse import Recourse, Watch
from gridplan.bilevel.benders._splitting import TwoStage
from gridplan.bilevel.benders._workers import Recipe, Workers
from gridplan.case._inputs import Inputs
from gridplan.case._investments import Investments
from gridplan.case._schema import ASSETS
from gridplan.case._standard import ROUNDING, Standard
from gridplan.market._clearing import Equilibrium, clear_market
from gridplan.market._model import build_market
from gridplan.market._rules import Market
from gridplan.results._outcome import Outcome
from gridplan.solvers._arrays import Array
from gridplan.solvers._clock import Clock

# About so many columns are built at once, and are solved at once from cold.
_BUILT_AT_ONCE, _SOLVED_AT_ONCE = 100_000, 20_000


@dataclass(frozen=True)
class Scenarios:
    """The competitive ``market`` pays for its damage, so its carbon price is the damage cost."""

    inputs: Inputs
    market: Market
    standard: Standard | None

    @property
    def columns(self) -> int:
        """About how many variables one scenario has."""
        inputs = self.inputs
        assets = sum(inputs.size(kind) for kind in ("node", "unit", "line")) + 3 * inputs.size(
            "storage"
        )
        return inputs.size("year") * inputs.size("period") * assets

    def only(self, picked: Array) -> "Scenarios":
        return replace(self, inputs=self.inputs.of_scenarios(picked))

    def two_stage(self) -> TwoStage:
        inputs, standard = self.inputs, self.standard
        model = build_market(inputs, self.market, planned=True)
        goal = model.welfare(self.market.carbon_price).expression(model.bilevel.model)
        model.bilevel.leader.maximise(goal)
        statement, shape = model.bilevel.statement(), inputs.shape("node")
        block = statement.columns.blocks.get("unserved")
        columns = np.full(shape, -1) if block is None or standard is None else block.values
        cells = (
            columns,
            inputs.weight,
            0.0 if standard is None else standard.most(inputs),
            inputs.probability * inputs.period_weight,
            np.arange(shape[1] * shape[3]).reshape(1, shape[1], 1, shape[3]),
        )
        positions, weights, most, hours, group = (
            np.broadcast_to(v, shape)[columns >= 0] for v in cells
        )
        watch = Watch(positions, weights, most, hours, group, shape[1] * shape[3])
        return TwoStage(statement.program, statement.columns, "scenario", watch)

    def recipes(self, workers: int, solver: str | None) -> list[Recipe]:
        return [
            partial(_seconds, self.only(part), solver)
            for part in self._batches(_BUILT_AT_ONCE, workers)
        ]

    def clear(
        self, investments: Investments, cost: float, losing: list[Array] | None, workers: Workers
    ) -> Equilibrium:
        """From cold, with all capacities fixed. ``cost`` is what they come to, by the model.

        ``losing`` has for each scenario those of its sheddable loads that may go unserved.
        """
        built, jobs = investments.applied(), []
        fixed = {f"{kind}_extendable": np.zeros(built.size(kind), bool) for kind in ASSETS}
        for kind, capacity in investments.capacity.items():
            fixed[f"{kind}_capacity"] = np.where(
                np.isnan(capacity), built[f"{kind}_capacity"], capacity
            )
        most = None
        if self.standard is not None and losing is not None:
            most = self.standard.most(built) + ROUNDING / 2
            for own, sheddable, cells in zip(most, self.inputs.sheddable, losing, strict=True):
                own.flat[np.flatnonzero(sheddable)[cells]] = np.inf
        for part in self._batches(_SOLVED_AT_ONCE, 1):
            inputs = built.replaced(**fixed).of_scenarios(part)
            jobs.append(
                partial(_cleared, inputs, self.market, None if most is None else most[part])
            )
        parts: list[Equilibrium] = workers.run(jobs, Clock()) or []
        series = {
            field.name: np.concatenate([getattr(part.outcome, field.name) for part in parts])
            for field in fields(Outcome)
            if field.type is Array
        }
        permits = [part.outcome.permit_price for part in parts]
        prices = [
            np.zeros((len(p.outcome.price), built.size("year"), 1, 1)) + (0 if v is None else v)
            for p, v in zip(parts, permits, strict=True)
        ]
        permit_price = None if all(v is None for v in permits) else np.concatenate(prices)
        outcome = Outcome(
            built,
            capacity=investments.capacity,
            permit_price=permit_price,
            charges=None,
            local=None,
            **series,
        )
        names = parts[0].certificate.residuals
        residuals = {
            name: max(part.certificate.residuals[name] for part in parts) for name in names
        }
        welfare = sum(part.welfare for part in parts) - cost + investments.upgrade_cost().sum()
        return Equilibrium(outcome, welfare, welfare, welfare, Certificate(residuals))

    def _batches(self, columns: int, workers: int) -> list[Array]:
        count = self.inputs.size("scenario")
        batches = workers * -(-count * self.columns // (columns * workers))
        return np.array_split(np.arange(count), min(count, batches))


def _seconds(scenarios: Scenarios, solver: str | None) -> list[Recourse]:
    return scenarios.two_stage().seconds(scenarios.inputs.size("scenario"), solver)


def _cleared(inputs: Inputs, market: Market, most_unserved: Array | None) -> Equilibrium:
    lines = Investments.open(inputs)
    return clear_market(
        lines, market, market.carbon_price, Clock(), None, most_unserved=most_unserved
    )
