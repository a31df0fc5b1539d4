"""Which transmission lines to build, given how the electricity market will react.

The names in ``__all__`` are the public interface. Modules whose names start with an underscore
are internal and may change at any time.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from gridplan._errors import CaseError, GridplanError, InfeasibleError, SolverError

if _TYPE_CHECKING:
    from gridplan import cases
    from gridplan.bilevel.interface._model import Bilevel
    from gridplan.bilevel.interface._result import BilevelResult
    from gridplan.case._building import build_case
    from gridplan.case._sampling import sample_errors
    from gridplan.case._tariffs import Tariffs
    from gridplan.case._validation import check
    from gridplan.io._case_writer import write
    from gridplan.io._feeder_sources import add_feeder
    from gridplan.io._from_pypsa import from_pypsa
    from gridplan.io._reading import add_forecast_errors, add_units, add_upgrades, read
    from gridplan.market._rules import Market, Wasserstein
    from gridplan.planners._central import plan_central
    from gridplan.planners._clear import clear
    from gridplan.planners._sweep import sweep
    from gridplan.planners._welfare import plan_welfare
    from gridplan.planners.accommodation._frontier import accommodation_frontier
    from gridplan.planners.accommodation._planner import plan_accommodation
    from gridplan.planners.adequacy._exact import adequacy_model
    from gridplan.planners.adequacy._planner import plan_adequacy
    from gridplan.planners.merchant._planner import plan_merchant
    from gridplan.results._frontier import Frontier
    from gridplan.results._plan import Plan, load

__all__ = [
    "Bilevel",
    "BilevelResult",
    "CaseError",
    "Frontier",
    "GridplanError",
    "InfeasibleError",
    "Market",
    "Plan",
    "SolverError",
    "Tariffs",
    "Wasserstein",
    "accommodation_frontier",
    "add_feeder",
    "add_forecast_errors",
    "add_units",
    "add_upgrades",
    "adequacy_model",
    "build_case",
    "cases",
    "check",
    "clear",
    "from_pypsa",
    "load",
    "plan_accommodation",
    "plan_adequacy",
    "plan_central",
    "plan_merchant",
    "plan_welfare",
    "read",
    "sample_errors",
    "sweep",
    "write",
]

# Loaded on first use: xarray and linopy take a second to import, which `--help` should not.
_HOMES = {
    "Bilevel": "bilevel.interface._model",
    "BilevelResult": "bilevel.interface._result",
    "Frontier": "results._frontier",
    "Market": "market._rules",
    "Plan": "results._plan",
    "Tariffs": "case._tariffs",
    "Wasserstein": "market._rules",
    "accommodation_frontier": "planners.accommodation._frontier",
    "add_feeder": "io._feeder_sources",
    "add_forecast_errors": "io._reading",
    "add_units": "io._reading",
    "add_upgrades": "io._reading",
    "adequacy_model": "planners.adequacy._exact",
    "build_case": "case._building",
    "check": "case._validation",
    "clear": "planners._clear",
    "from_pypsa": "io._from_pypsa",
    "load": "results._plan",
    "plan_accommodation": "planners.accommodation._planner",
    "plan_adequacy": "planners.adequacy._planner",
    "plan_central": "planners._central",
    "plan_merchant": "planners.merchant._planner",
    "plan_welfare": "planners._welfare",
    "read": "io._reading",
    "sample_errors": "case._sampling",
    "sweep": "planners._sweep",
    "write": "io._case_writer",
}


def __getattr__(name: str) -> object:
    if name == "cases":
        return _import_module("gridplan.cases")
    if name == "__version__":
        return _import_module("importlib.metadata").version("gridplan")
    if name not in _HOMES:
        raise AttributeError(f"module 'gridplan' has no attribute {name!r}")
    return getattr(_import_module(f"gridplan.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
