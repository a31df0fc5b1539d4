"""``plan.plot``: which of a plan's numbers go into each picture."""

from typing import TYPE_CHECKING, Any

from matplotlib.axes import Axes

import gridplan
from gridplan._errors import CaseError, InfeasibleError, known_keywords
from gridplan.case._schema import ASSETS
from gridplan.case._validation import validated
from gridplan.results.plots._decisions import (
    draw_convergence,
    draw_frontier,
    draw_gains,
    draw_investment,
    draw_lost_load,
    draw_shares,
    gains,
)
from gridplan.results.plots._network import draw_network, loading
from gridplan.results.plots._operation import draw_dispatch, draw_prices, draw_ranges, draw_voltages
from gridplan.results.plots._style import at, by_period, pick

if TYPE_CHECKING:
    from gridplan.results._frontier import Frontier
    from gridplan.results._plan import Plan


class Plots:
    """Each draws on `ax`, or on a new figure, and returns the axes.

    The default `year` is the last. Without a `scenario`, values are expected ones.
    """

    def __init__(self, plan: "Plan") -> None:
        self._plan, self._data, self._inputs = plan, plan.data, validated(plan.case)

    def __call__(self, ax: Axes | None = None) -> Axes:
        """The network."""
        return self.network(ax)

    @known_keywords
    def network(
        self, ax: Axes | None = None, *, year: Any = None, period: Any = None, scenario: Any = None
    ) -> Axes:
        """What is built, each line's peak loading and each node's mean price."""
        data = self._data.assign(loading=loading(self._inputs, self._data))
        data, share, when = at(data, self._plan.case, year=year, period=period, scenario=scenario)
        return draw_network(ax, self._inputs, data, share, self._plan.built, when)

    @known_keywords
    def prices(
        self, ax: Axes | None = None, *, node: Any = None, year: Any = None, scenario: Any = None
    ) -> Axes:
        """Over the periods, at all nodes or at those named."""
        data, share, when = at(self._data, self._plan.case, year=year, scenario=scenario)
        price = by_period(data["price"], share)
        return draw_prices(ax, price if node is None else price[:, pick(data, "node", node)], when)

    @known_keywords
    def dispatch(self, ax: Axes | None = None, *, year: Any = None, scenario: Any = None) -> Axes:
        """Output by carrier, with storage, lost load and demand."""
        return draw_dispatch(
            ax, self._inputs, *at(self._data, self._plan.case, year=year, scenario=scenario)
        )

    @known_keywords
    def gains(self, ax: Axes | None = None, *, baseline: "Plan | None" = None) -> Axes:
        """Who gains and who pays. The default `baseline` is the same market on today's lines."""
        if not isinstance(baseline, type(self._plan) | None):
            raise CaseError(f"baseline must be a plan, not {type(baseline).__name__}.")
        before = gains((baseline or nothing_built(self._plan)).data)
        if baseline is None and self._plan.options["planner"] == "central":
            # A central plan's prices hold the damage, but its producers pay no tax.
            before["producers"], before["carbon tax"] = (
                before["producers"] + before["carbon tax"],
                0,
            )
        investing = any(self._inputs[f"{kind}_extendable"].any() for kind in ASSETS)
        against = "the market on today's lines" if investing else "building nothing"
        return draw_gains(ax, gains(self._data) - before, "the baseline" if baseline else against)

    @known_keywords
    def investment(self, ax: Axes | None = None) -> Axes:
        """The cost of what is built in each year."""
        return draw_investment(ax, self._plan.built, self._data.get_index("year"))

    @known_keywords
    def reliability(self, ax: Axes | None = None, *, samples: Any = None) -> Axes:
        """`plan.reliability(samples)` against the guarantee. The default is the case's samples.

        For a loss-of-load standard, it is the hours of lost load by node.
        """
        plan, rule = self._plan, self._plan.options.get("security")
        if samples is None and "lole" in self._data:
            return draw_lost_load(ax, self._data["lole"], plan.options["lole"])
        if samples is None and not self._inputs.uncertain.any():
            raise CaseError("The case has no forecast errors to test the plan on. Give samples.")
        tested = plan.reliability(plan.case["forecast_error"] if samples is None else samples)
        if "range_lower" in self._data:
            return draw_shares(ax, tested, self._data["period_probability"], "all ranges hold")
        return draw_shares(ax, tested, 1 - rule["risk"] if rule else None, "all limits hold")

    @known_keywords
    def convergence(self, ax: Axes | None = None) -> Axes:
        """The best objective and the bound over time."""
        if self._plan.history.empty:
            raise CaseError("This plan was saved without its history. Solve it again.")
        return draw_convergence(ax, self._plan.history)

    @known_keywords
    def ranges(
        self, ax: Axes | None = None, *, unit: Any = None, year: Any = None, scenario: Any = None
    ) -> Axes:
        """The do-not-exceed range of a unit, or of all together."""
        self._require("range_lower", "ranges. They come from plan_accommodation")
        data, share, when = at(self._data, self._plan.case, year=year, scenario=scenario)
        own = data["renewable"].values
        names = own if unit is None else own[pick(data, "renewable", unit)]
        return draw_ranges(ax, data, share, pick(data, "unit", names), when)

    @known_keywords
    def frontier(self, frontier: "Frontier", ax: Axes | None = None) -> Axes:
        """This plan on what `gp.accommodation_frontier` gave."""
        self._require("range_lower", "ranges. They come from plan_accommodation")
        if not isinstance(frontier, gridplan.Frontier):
            raise CaseError(
                f"frontier must come from gp.accommodation_frontier, not {frontier!r:.60}."
            )
        return draw_frontier(
            ax,
            frontier.table,
            (self._plan.investment_cost, self._data["utilisation_probability"].item()),
        )

    @known_keywords
    def voltages(
        self,
        ax: Axes | None = None,
        *,
        feeder: Any = None,
        year: Any = None,
        period: Any = None,
        scenario: Any = None,
    ) -> Axes:
        """Along all feeders, or those named."""
        self._require("local_voltage", "feeders")
        data, _, when = at(self._data, self._plan.case, year=year, period=period, scenario=scenario)
        chosen = (
            list(range(data.sizes["feeder"])) if feeder is None else pick(data, "feeder", feeder)
        )
        return draw_voltages(ax, self._inputs, data, chosen, when)

    def _require(self, variable: str, what: str) -> None:
        if variable not in self._data:
            raise CaseError(f"The plan has no {what}.")


def nothing_built(plan: "Plan") -> "Plan":
    """The one place where a result asks for a solve. It does so as a user would."""
    options, rule = plan.options, plan.options.get("security")
    market = gridplan.Market(
        competition=options["competition"],
        carbon_price=options["damage_cost" if options["planner"] == "central" else "carbon_price"],
        security=gridplan.Wasserstein(**rule) if rule else None,
        imbalance_price=options.get("imbalance_price", 0.0),
    )
    try:
        return gridplan.clear(plan.case, market, damage_cost=options["damage_cost"])
    except InfeasibleError as error:
        raise InfeasibleError(
            f"With nothing built there is no market to compare with. {error}"
        ) from None
