"""Leader-follower programs, written with linopy's own variables and expressions."""

import warnings
from collections.abc import Iterable, Mapping
from types import MappingProxyType
from typing import Any

import linopy

from gridplan._errors import CaseError, known_keywords, listing, require_choice
from gridplan.bilevel._hierarchy import Hierarchy
from gridplan.bilevel._options import Options
from gridplan.bilevel._route import METHODS, require_applicable
from gridplan.bilevel.derived._forms import Forms
from gridplan.bilevel.interface._adoption import adopt
from gridplan.bilevel.interface._checks import checked
from gridplan.bilevel.interface._export import export
from gridplan.bilevel.interface._levels import Follower, Leader
from gridplan.bilevel.interface._origins import fresh_labels
from gridplan.bilevel.interface._result import BilevelResult, Relaxation
from gridplan.bilevel.interface._single_level import SingleLevelModel
from gridplan.bilevel.interface._solving import solve_bilevel, solve_relaxation
from gridplan.bilevel.methods import _big_m
from gridplan.bilevel.methods._big_m_values import BigM


class Bilevel:
    """The leader decides, and then each follower optimises. Their ties go to the leader.

    Example:
        >>> m = Bilevel()
        >>> x = m.leader.add_variables(lower=0, upper=2, name="x")
        >>> market = m.add_follower("market")
        >>> y = market.add_variables(lower=0, name="y")
        >>> _ = market.add_constraints(x - 0.01 * y <= 1, name="limit")
        >>> market.add_objective(1 * y, sense="min")
        >>> m.leader.add_objective(x + y, sense="max")
        >>> round(m.solve().objective)
        102
    """

    def __init__(self) -> None:
        self._hierarchy = Hierarchy()
        self._leader, self._followers = (
            Leader(self._hierarchy, self._hierarchy.leader),
            dict[str, Follower](),
        )

    @classmethod
    def from_linopy(
        cls,
        model: linopy.Model,
        leader: Iterable[str] | None = None,
        name: str = "follower",
        separate: str | None = None,
    ) -> "Bilevel":
        """A copy of a linopy model as the follower ``name``, but for the variables in ``leader``.

        Constraints on these alone become the leader's. The leader shares the model's objective
        until it is given another. Take the copy's variables from ``variables``.
        """
        if not isinstance(model, linopy.Model):
            raise CaseError(
                f"Expected a linopy.Model, such as n.optimize.create_model(), not {model!r:.60}."
            )
        bilevel = cls()
        bilevel.add_follower(name, separate)
        hierarchy = bilevel._hierarchy
        given = (
            [leader]
            if isinstance(leader, str | linopy.Variable)
            else []
            if leader is None
            else leader
        )
        with fresh_labels(hierarchy.model):
            adopt(
                hierarchy,
                hierarchy.followers[0],
                model,
                [getattr(item, "name", item) for item in given],
            )
        return bilevel

    @property
    def leader(self) -> Leader:
        return self._leader

    @property
    def followers(self) -> Mapping[str, Follower]:
        return MappingProxyType(self._followers)

    @property
    def variables(self) -> linopy.Variables:
        """Those of all levels, by name."""
        return self._hierarchy.model.variables

    @property
    def constraints(self) -> linopy.Constraints:
        """Those of all levels, by name. Its ``remove`` takes one out."""
        return self._hierarchy.model.constraints

    def __repr__(self) -> str:
        return "\n".join(["Bilevel model", *map(repr, (self._leader, *self._followers.values()))])

    def add_follower(self, name: str | None = None, separate: str | None = None) -> Follower:
        """With ``separate``, there is one follower for each label of that dimension."""
        name = f"follower{len(self._followers)}" if name is None else name
        if not isinstance(name, str) or name in self._followers:
            raise CaseError(f"A follower needs a name of its own, as text, not {name!r:.60}.")
        if not isinstance(separate, str | None):
            raise CaseError(f"separate must be the name of one dimension, not {separate!r:.60}.")
        self._followers[name] = Follower(
            self._hierarchy, self._hierarchy.add_follower(name, separate)
        )
        return self._followers[name]

    @known_keywords
    def solve(
        self,
        method: str = "auto",
        *,
        solver: str | None = None,
        big_m: Any = None,
        gap: float = 1e-6,
        time_limit: float | None = None,
        progress: bool | None = None,
    ) -> BilevelResult:
        """Find the leader's best decision, and verify the followers' response to it.

        Args:
            method: "auto", "big-m", "sos1", "strong-duality", "search" or "single-level".
            solver: "highs", "clarabel", "scip" or "gurobi" for the method's own program.
            big_m: Bounds for "big-m" by block, as in ``{"limit-dual": 50}``: numbers or DataArrays.
                One number serves all blocks. The rest are derived.
            gap: The relative gap at which a decision counts as optimal.
            time_limit: Seconds after which the best verified decision is returned, as it is at
                Ctrl-C. With None, a proof by branching is given up after three minutes.
            progress: Whether long runs report on standard error. None means only on a screen.
        """
        options = Options(method, solver, gap, time_limit, progress, big_m).checked(METHODS)
        return solve_bilevel(self._hierarchy, options)

    @known_keywords
    def solve_relaxation(
        self, *, solver: str | None = None, gap: float = 1e-6, time_limit: float | None = None
    ) -> Relaxation:
        """The high-point relaxation, in which the followers obey. It bounds the objective."""
        options = Options(solver=solver, gap=gap, time_limit=time_limit).checked(METHODS)
        return solve_relaxation(self._hierarchy, options)

    @known_keywords
    def reformulate(self, method: str, *, big_m: Any = None) -> SingleLevelModel:
        """The single-level model of "big-m", "sos1" or "strong-duality", or the "high-point" one.

        It is a new linopy model in the units as written, to print, extend or write to an LP file.
        """
        known = [*(name for name in METHODS if name != "search"), "high-point"]
        if method in ("auto", "search"):
            raise CaseError(
                f"Method {method!r} is no single-level model. Use one of {listing(known)}."
            )
        require_choice("method", method, known)
        Options(method, big_m=big_m).checked(known)
        statement, problem = checked(self._hierarchy)
        forms, sign = Forms(problem), statement.leader_sign
        if method == "high-point":
            return export(forms.relaxation, sign)
        require_applicable(problem, method)
        if method != "big-m":
            return export(METHODS[method].reformulate(forms), sign)
        values = BigM.derived(forms, big_m)
        if assumed := values.names(~values.proven):
            warnings.warn(
                f"The big-M of {listing(assumed)} is assumed, so this model may miss the optimum. "
                "Its big_m attribute has the values.",
                stacklevel=3,
            )
        model = export(_big_m.reformulate(forms, values), sign)
        model.big_m = values.record()
        return model
