"""An existing linopy model as the follower."""

import linopy
import numpy as np
import xarray as xr

from gridplan._errors import CaseError, require_choice
from gridplan.bilevel._hierarchy import Hierarchy, Level
from gridplan.bilevel.interface._checks import require_continuous
from gridplan.solvers._arrays import Array


def adopt(hierarchy: Hierarchy, follower: Level, model: linopy.Model, names: list[str]) -> None:
    """Copy every block under new labels. The leader gets the constraints on its variables alone."""
    leader = hierarchy.leader
    for name in names:
        require_choice("variable", name, model.variables)
    if model.objective.expression.empty:
        raise CaseError("The model has no objective. Give it one with add_objective.")
    relabelled = np.full(model.shape[1] + 1, -1)
    leading = np.arange(len(relabelled)) == len(relabelled) - 1
    for name, variable in model.variables.items():
        level, old = leader if name in names else follower, variable.labels.values
        require_continuous(variable, level, hierarchy)
        relabelled[old] = level.add_finished(name, _copy(variable.data, ["lower", "upper"]))
        leading[old[old >= 0]] = level is leader

    for name, constraint in model.constraints.items():
        if constraint.is_indicator:
            raise CaseError(
                f"{name!r} is an indicator constraint. Remove it, and add it to the follower as a "
                "product with the leader's binary variable."
            )
        data = _copy(constraint.data, ["coeffs", "vars", "sign", "rhs"])
        old = data["vars"].where((data["labels"] >= 0) & (data["coeffs"] != 0), -1).values
        _relabel(data, relabelled)
        alone = leading[old].all() and (old >= 0).any()
        (leader if alone else follower).add_finished(name, data)

    expression = model.objective.expression
    data = expression.data.compute().copy(deep=True)
    _relabel(data, relabelled)
    for level in (leader, follower):
        level.objective = type(expression)(data, hierarchy.model)
        level.sign = 1 if model.objective.sense == "min" else -1
    leader.provisional = True


def _copy(data: xr.Dataset, fields: list[str]) -> xr.Dataset:
    copy = data[[*fields, "labels"]].compute().copy(deep=True)
    labels = copy.variables["labels"]
    labels.values = np.where(labels.values >= 0, 0, -1)
    return copy


def _relabel(data: xr.Dataset, labels: Array) -> None:
    data.variables["vars"].values = labels[data.variables["vars"].values]
