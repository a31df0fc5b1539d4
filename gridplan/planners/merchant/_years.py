"""What a year brings the company on given lines. All plans that have those lines share it."""

from dataclasses import dataclass, replace

import numpy as np

from gridplan._errors import CaseError, InfeasibleError
from gridplan.bilevel._problem import LeaderUnboundedError
from gridplan.bilevel._response import Responder, respond
from gridplan.case._inputs import Inputs
from gridplan.case._investments import Investments
from gridplan.case._plans import Plans
from gridplan.market._clearing import preference
from gridplan.market._interface import Band
from gridplan.market._model import build_market
from gridplan.market._rules import Market
from gridplan.solvers._arrays import Array, row_of
from gridplan.solvers._clock import Clock

# So many models are kept warm, one for each stage and shape of the network.
_KEPT = 200


@dataclass(frozen=True)
class Income:
    """Before the cost of lines, and less a constant.

    With the ``fee`` it is all surplus of the wholesale market, less the imbalance cost (Lemma 2.1).
    Without it, it is the merchandising surplus.
    """

    inputs: Inputs
    market: Market
    band: Band | None
    fee: bool

    @property
    def stages(self) -> list[Array]:
        """The years in groups that the market does not join."""
        inputs, years = self.inputs, np.arange(self.inputs.size("year"))
        joined = inputs.unit_extendable.any() or inputs.storage_extendable.any()
        joined = joined or inputs.carry_over.any() or np.isfinite(inputs.emission_budget).any()
        return [years] if joined else list(years[:, None])

    def alone(self, years: Array) -> float:
        """The market's objective if each node is on its own, or minus infinity.

        At any prices the traders get at least that. So the rent is at most the objective less it.
        """
        inputs = Investments.open(self.inputs).applied().of_years(years)
        inputs = inputs.replaced(line_active=np.zeros((1, 1, 1, inputs.size("line")), bool))
        model = build_market(inputs, replace(self.market, security=None), planned=False)
        try:
            return respond(model.maximising(model.objective), Clock()).follower_objective
        except InfeasibleError:
            return -np.inf


@dataclass(frozen=True)
class Worth:
    """A stage's income. It is the same with any capacities above ``needed``, by year and line."""

    income: float
    needed: Array


class Stage:
    """Some years, with all that is known of their income."""

    def __init__(self, income: Income, plans: Plans, years: Array, solver: str | None) -> None:
        self.years, self._income, self._plans, self._solver = years, income, plans, solver
        self._markets: dict[bytes, _Shaped] = {}
        self._known: dict[bytes, tuple[Array, list[Worth]]] = {}

    def worth(self, plan: Array, clock: Clock) -> Worth:
        plans = self._plans
        shape, capacity = plans.at(plans.shape, plan), plans.at(plans.capacity, plan)[self.years]
        key, flat = shape[self.years].tobytes(), capacity[:, plans.sized].ravel()
        boxes, worths = self._known.get(key, (np.empty((0, 2, len(flat))), []))
        inside = (((flat > boxes[:, 0]) | (flat == boxes[:, 1])) & (flat <= boxes[:, 1])).all(
            axis=1
        )
        if inside.any():
            return worths[inside.argmax()]
        market = self._markets.pop(key, None) or _Shaped(
            self._income, plans, shape, self.years, self._solver
        )
        self._markets[key] = market
        if len(self._markets) * len(self._income.stages) > _KEPT:
            del self._markets[next(iter(self._markets))]
        worth = market.worth(capacity, clock)
        box = np.array([[worth.needed[:, plans.sized].ravel(), flat]])
        self._known[key] = np.r_[boxes, box], [*worths, worth]
        return worth


class _Shaped:
    """The market on one shape of the network, in which the capacities are fixed variables."""

    def __init__(
        self, income: Income, plans: Plans, shape: Array, years: Array, solver: str | None
    ) -> None:
        inputs = replace(Investments.open(income.inputs), state=shape).applied().of_years(years)
        sized, none = plans.sized, np.zeros(len(plans.sized))
        inputs = inputs.replaced(
            line_extendable=sized,
            line_capacity_min=none.reshape(1, 1, 1, -1),
            line_capacity_max=np.where(sized, inputs.line_capacity[:1], 0),
            line_capital_cost=none,
            line_capacity_paid=none,
        )
        self._fee, self._years = income.fee, inputs.index["year"]
        band = income.band.of_years(years) if income.band and income.fee else None
        model = build_market(inputs, income.market, planned=False, band=band)
        # Among the market's optima the surplus is one number, as its own objective is.
        problem = model.maximising(model.welfare(income.market.carbon_price))
        problem = replace(problem, aligned=True)
        liked = preference(inputs, band, for_rent=not income.fee)
        self._responder = Responder(problem, solver, liked)
        self._imbalance = problem.columns.vector(liked.weights) * problem.units.columns
        block = problem.columns.blocks.get("line_capacity")
        columns = np.full((len(years), len(sized)), -1) if block is None else block.values
        self._present, self._columns = columns >= 0, columns[columns >= 0]
        self._limits = problem.program.matrix[:, self._columns]

    def worth(self, capacity: Array, clock: Clock) -> Worth:
        problem, limits = self._responder.problem, self._limits
        bounds, unit = problem.program.bounds, problem.units.columns[self._columns]
        lower, upper = bounds.lower.copy(), bounds.upper.copy()
        lower[self._columns] = upper[self._columns] = capacity[self._present] / unit
        try:
            x, duals = self._responder.optimum(replace(bounds, lower=lower, upper=upper), clock)
        except InfeasibleError:
            return Worth(-np.inf, np.full(capacity.shape, -np.inf))
        except LeaderUnboundedError:
            raise CaseError(
                f"The rent has no limit in year {self._years[0]}: behind a full line, supply just "
                "meets a fixed load, so that any price clears the market. Give a value of lost "
                "load (voll)."
            ) from None
        income = problem.units.leader * problem.program.objective(x) - self._imbalance @ x
        activity, rows = problem.program.matrix @ x, row_of(limits)
        slack = np.minimum(activity - bounds.row_lower, bounds.row_upper - activity)[rows]
        spare = np.full(len(unit), np.inf)
        np.minimum.at(
            spare, limits.indices, slack / np.abs(limits.data) / np.diff(limits.indptr)[rows]
        )
        needed = np.full(capacity.shape, -np.inf)
        needed[self._present] = capacity[self._present] * (1 + 1e-7) + 1e-7 - unit * spare
        return Worth(income if self._fee else self._responder.earnings(x, duals), needed)
