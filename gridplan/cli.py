"""The command line. Its flags are public; of its Python names only `main` is."""

import io
import json
import math
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

import gridplan as gp
from gridplan._errors import listing, problems_in, refuse, require_writable, suggestion

__all__ = ["main"]

_BUILT_IN: dict[str, tuple[str, Callable[[], Any]]] = {
    "three-node": ("Three firms, three new lines, elastic demand", lambda: gp.cases.three_node()),
    "garver": ("Garver's 6 buses, with redispatch", lambda: gp.cases.garver()),
    "garver-fixed": ("Garver's 6 buses, with fixed generation", lambda: gp.cases.garver(False)),
    "garver-wind": (
        "Garver's 6 buses with bids, wind and its errors",
        lambda: gp.cases.garver_wind(),
    ),
    "random-adequacy": (
        "10 nodes, 10 scenarios and 24 hours, with lost load",
        lambda: gp.cases.random_adequacy(10, 10, 24),
    ),
    "accommodation-garver": (
        "Garver's 6 buses, 2 farms and 24 hours",
        lambda: gp.cases.accommodation("garver"),
    ),
    "accommodation-ieee118": (
        "118 buses, 2 farms and 24 hours",
        lambda: gp.cases.accommodation("ieee118"),
    ),
    "t2d33": ("Two nodes and a 33-bus feeder", lambda: gp.cases.local_markets("T2D33")),
    "t6d33": ("Garver's 6 buses and 6 feeders", lambda: gp.cases.local_markets("T6D33")),
    "t118d33": ("118 buses and 15 feeders", lambda: gp.cases.local_markets("T118D33")),
    "ieee118": ("The IEEE 118-bus system, with no candidates", lambda: gp.cases.ieee118()),
    "ieee24": ("The IEEE 24-bus expansion test", lambda: gp.cases.ieee24()),
}

# The commands that take each of the keywords that not all have.
_TAKERS = {
    **dict.fromkeys(("built", "tariffs"), ("clear",)),
    "damage_cost": ("clear", "central", "welfare"),
    "capacity_ratio": ("welfare",),
    **dict.fromkeys(("lole", "voll", "threshold", "check", "ties"), ("adequacy",)),
    **dict.fromkeys(("workers", "checkpoint"), ("adequacy", "central")),
    **dict.fromkeys(("fee", "gamma"), ("merchant",)),
    **dict.fromkeys(("weight", "probability", "ambiguity"), ("accommodation",)),
}

_STYLE: dict[str, Any] = {"no_args_is_help": True, "rich_markup_mode": None}
_app = typer.Typer(
    help="Which transmission lines to build, given how the market will react.",
    add_completion=False,
    pretty_exceptions_enable=False,
    **_STYLE,
)
_plan = typer.Typer(help="Choose what to build.", **_STYLE)
_app.add_typer(_plan, name="plan")

_Case = Annotated[str, typer.Argument(metavar="CASE", help="A path, or a built-in name.")]
_Upgrades = Annotated[Path | None, typer.Option(help="A table of candidate upgrades to add.")]
_Susceptance = Annotated[str | None, typer.Option(help="For MATPOWER files: matpower or series.")]
_Encoding = Annotated[str | None, typer.Option(help="The code page of a folder's CSV files.")]
_Built = Annotated[Path | None, typer.Option(help="For clear: a saved plan, or a table of it.")]
_Errors = Annotated[Path | None, typer.Option(help="A table of forecast errors to add.")]
_Tariffs = Annotated[Path | None, typer.Option(help="For clear: a saved plan whose tariffs apply.")]
_Ratio = Annotated[float | None, typer.Option(help="For welfare: set tariffs, with this ratio.")]
_Risk = Annotated[float | None, typer.Option(help="Chance constraint: the risk of an overload.")]
_Radius = Annotated[float | None, typer.Option(help="Chance constraint: its radius in MW.")]
_Scheme = Annotated[str | None, typer.Option(help="sla, la, cvar, sfla, bonferroni or exact.")]
_Slack = Annotated[list[str] | None, typer.Option(help="A node that absorbs an island's errors.")]
_Lole = Annotated[float | None, typer.Option(help="For adequacy: most node-hours of lost load.")]
_Voll = Annotated[float | None, typer.Option(help="For adequacy: the value of lost load.")]
_Threshold = Annotated[
    float | None, typer.Option(help="For adequacy: MWh above which loss counts.")
]
_Check = Annotated[str | None, typer.Option(help="For investment-floor: all or optimum.")]
_Ties = Annotated[str | None, typer.Option(help="For investment-floor: arbitrary or fewest-hours.")]
_Workers = Annotated[int | None, typer.Option(help="Threads for the scenarios.")]
_Checkpoint = Annotated[Path | None, typer.Option(help="A file from which a run resumes.")]
_Competition = Annotated[str, typer.Option(help="perfect or cournot.")]
_CarbonPrice = Annotated[float, typer.Option(help="What producers pay per tonne.")]
_ImbalancePrice = Annotated[float, typer.Option(help="What feeders pay per MWh of imbalance.")]
_Fee = Annotated[bool | None, typer.Option("--fee/--no-fee", help="For merchant: the incentive.")]
_Gamma = Annotated[float | None, typer.Option(help="For merchant by strong-duality: its weight.")]
_Weight = Annotated[float | None, typer.Option(help="For accommodation: what certainty is worth.")]
_Probability = Annotated[float | None, typer.Option(help="For accommodation: the least allowed.")]
_Ambiguity = Annotated[str | None, typer.Option(help="For accommodation: unimodal or box.")]
_DamageCost = Annotated[float, typer.Option(help="What a tonne costs society.")]
_Method = Annotated[str, typer.Option(help="How to solve it.")]
_Solver = Annotated[str | None, typer.Option(help="highs, clarabel, scip or gurobi.")]
_Gap = Annotated[float, typer.Option(help="Relative gap at which a plan is optimal.")]
_TimeLimit = Annotated[float | None, typer.Option(help="Seconds until the best plan is returned.")]
_Progress = Annotated[bool, typer.Option(help="Report on long runs, on standard error.")]
_Out = Annotated[Path | None, typer.Option(help="Save the plan as netCDF.")]
_Report = Annotated[Path | None, typer.Option(help="Write an HTML report.")]
_Json = Annotated[bool, typer.Option("--json", help="Print only a JSON object.")]


@_app.command("clear")
@_plan.command("central", help="Plan as if one party decided everything.")
@_plan.command("welfare", help="Plan lines for welfare, against the market's reaction.")
@_plan.command("adequacy", help="Plan plant and lines for a loss-of-load standard.")
@_plan.command("merchant", help="Plan lines for the profit of a transmission company.")
@_plan.command("accommodation", help="Plan lines for the renewable output that they can take.")
def _solve(
    context: typer.Context,
    case: _Case,
    upgrades: _Upgrades = None,
    errors: _Errors = None,
    susceptance: _Susceptance = None,
    encoding: _Encoding = None,
    built: _Built = None,
    tariffs: _Tariffs = None,
    capacity_ratio: _Ratio = None,
    lole: _Lole = None,
    voll: _Voll = None,
    threshold: _Threshold = None,
    check: _Check = None,
    ties: _Ties = None,
    workers: _Workers = None,
    checkpoint: _Checkpoint = None,
    risk: _Risk = None,
    radius: _Radius = None,
    scheme: _Scheme = None,
    slack: _Slack = None,
    competition: _Competition = "perfect",
    carbon_price: _CarbonPrice = 0.0,
    imbalance_price: _ImbalancePrice = 0.0,
    fee: _Fee = None,
    gamma: _Gamma = None,
    weight: _Weight = None,
    probability: _Probability = None,
    ambiguity: _Ambiguity = None,
    damage_cost: _DamageCost = 0.0,
    method: _Method = "auto",
    solver: _Solver = None,
    gap: _Gap = 1e-6,
    time_limit: _TimeLimit = None,
    progress: _Progress = True,
    out: _Out = None,
    report: _Report = None,
    as_json: _Json = False,
) -> None:
    """Clear the market, with no planner."""
    command = context.command.name
    taken = [
        path.resolve()
        for path in (Path(case), upgrades, errors, built, tariffs)
        if path is not None
    ]
    for target in (path for path in (out, report, checkpoint) if path is not None):
        require_writable(target)
        if target.resolve() in taken:
            raise gp.CaseError(
                f"{target} is used twice and would be overwritten. Name another file."
            )
        taken.append(target.resolve())
    given = {**context.params, "damage_cost": damage_cost or None}
    extra = {name: given[name] for name in _TAKERS if given[name] is not None}
    for name in (name for name in extra if command not in _TAKERS[name]):
        flag, takers = name.replace("_", "-"), listing(_TAKERS[name])
        raise gp.CaseError(f"--{flag} does not go with {command!r}, only with {takers}.")
    if built is not None and built.suffix == ".nc":
        extra["built"] = gp.load(built).built
    if tariffs is not None:
        extra["tariffs"] = gp.load(tariffs).tariffs
        if extra["tariffs"] is None:
            raise gp.CaseError(f"{tariffs} has no tariffs. Plan them with --capacity-ratio.")
    if capacity_ratio is not None:
        extra["tariffs"] = gp.Tariffs(extra.pop("capacity_ratio"))
    security = None
    if risk is not None and radius is not None:
        security = gp.Wasserstein(risk, radius, "sla" if scheme is None else scheme, slack)
    elif any(value is not None for value in (risk, radius, scheme, slack)):
        raise gp.CaseError("A chance constraint needs both --risk and --radius.")
    elif errors is not None and command != "accommodation":
        warnings.warn(
            "Without --risk and --radius, --errors does not change the result.", stacklevel=1
        )
    market = gp.Market(
        competition=competition,
        carbon_price=carbon_price,
        security=security,
        imbalance_price=imbalance_price,
    )
    plan = getattr(gp, "clear" if command == "clear" else f"plan_{command}")(
        _read(case, upgrades, errors, susceptance, encoding),
        market,
        method=method,
        solver=solver,
        gap=gap,
        time_limit=time_limit,
        progress=progress,
        **extra,
    )
    if out is not None:
        plan.save(out)
    if report is not None:
        plan.report(report)
    print(_as_json(plan) if as_json else plan)


@_app.command("cases")
def _cases() -> None:
    """List the built-in cases."""
    for name, (description, _) in _BUILT_IN.items():
        print(f"{name:23}{description}")


@_app.command("check")
def _check(
    case: _Case,
    upgrades: _Upgrades = None,
    errors: _Errors = None,
    susceptance: _Susceptance = None,
    encoding: _Encoding = None,
) -> None:
    """Read a case and list what is wrong with it."""
    sizes = _read(case, upgrades, errors, susceptance, encoding).sizes
    print(f"{case} is valid: {', '.join(f'{name} {size}' for name, size in sizes.items())}.")


@_app.command("write")
def _write(
    case: _Case,
    target: Annotated[Path, typer.Argument(help="A folder, a .xlsx file or a .nc file.")],
    upgrades: _Upgrades = None,
    errors: _Errors = None,
    susceptance: _Susceptance = None,
    encoding: _Encoding = None,
) -> None:
    """Write a case in another form, such as a workbook to edit."""
    gp.write(_read(case, upgrades, errors, susceptance, encoding), target)


def _read(
    name: str,
    upgrades: Path | None,
    errors: Path | None,
    susceptance: str | None,
    encoding: str | None,
) -> Any:
    path, problems = Path(name), []
    if name in _BUILT_IN or (name.lower() in _BUILT_IN and not path.exists()):
        if susceptance is not None or encoding is not None:
            raise gp.CaseError("--susceptance and --encoding go with a case's own files.")
        case = _BUILT_IN[name.lower()][1]()
    elif path.exists() or path.suffix or len(path.parts) > 1:
        case = gp.read(path, susceptance=susceptance, encoding=encoding)
    else:
        raise gp.CaseError(
            f"{name!r} is no path and no built-in case. {suggestion(name, _BUILT_IN)}"
        )
    for add, table in ((gp.add_forecast_errors, errors), (gp.add_upgrades, upgrades)):
        try:
            case = case if table is None else add(case, table)
        except gp.CaseError as error:
            problems += problems_in(error)
    refuse(problems)
    return case


def _as_json(plan: Any) -> str:
    """JSON has no infinity, so a bound or gap that is not known is null."""
    fields = {
        name: None if isinstance(value, float) and not math.isfinite(value) else value
        for name, value in plan.summary().items()
    }
    fields |= {"certificate": plan.certificate.passed, "built": plan.built.to_dict("records")}
    return json.dumps(fields, indent=2)


def main() -> None:
    warnings.formatwarning = lambda message, *_, **__: f"Warning: {message}\n"
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        _app(prog_name="gridplan")
    except (gp.GridplanError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(1)
