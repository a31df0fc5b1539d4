"""Rewrite the reference tables at the end of the docs from the code's own, and draw the figure."""

from pathlib import Path

from matplotlib.figure import Figure

import gridplan as gp
from gridplan.case._schema import DIMENSIONS, SCHEMA, TIME, Parameter, Rule
from gridplan.results._dataset import DESCRIPTIONS

MARK = "<!-- Written by docs/generate.py from here on. -->\n"


def _default(parameter: Parameter) -> str:
    if isinstance(parameter.default, Rule):
        return parameter.default.text
    if parameter.nullable or parameter.default == "":
        return "none"
    return (
        f"{parameter.default:g}" if isinstance(parameter.default, float) else str(parameter.default)
    )


def _parameters() -> str:
    groups = {"Time": ("", *TIME)} | {
        d.capitalize().replace("_", " "): (d,) for d in DIMENSIONS if d not in (*TIME, "sample")
    }
    text = ""
    for title, owners in groups.items():
        text += f"\n### {title}\n\n| name | may vary over | unit | default | meaning |\n"
        text += "|---|---|---|---|---|\n"
        for p in (p for p in SCHEMA.values() if p.owner in owners):
            text += (
                f"| `{p.name}` | {', '.join(p.dims)} | {p.unit} | {_default(p)} | {p.meaning} |\n"
            )
    return text


def _variables() -> str:
    rows = (
        f"| `{name}` | {unit} | {meaning} |\n" for name, (unit, meaning) in DESCRIPTIONS.items()
    )
    return "\n| name | unit | meaning |\n|---|---|---|\n" + "".join(rows)


def pages() -> dict[Path, str]:
    tables = {"case.md": _parameters(), "results.md": _variables()}
    paths = {Path(__file__).with_name(name): table for name, table in tables.items()}
    return {path: path.read_text("utf-8").split(MARK)[0] + MARK + t for path, t in paths.items()}


def figure() -> Figure:
    market = gp.Market(security=gp.Wasserstein(risk=0.05, radius=0.05))
    plan = gp.plan_welfare(gp.cases.garver_wind(), market, tariffs=gp.Tariffs())
    whole = Figure((13, 4.2), layout="constrained")
    left, right = (part.subplots() for part in whole.subfigures(1, 2, wspace=0.04))
    plan.plot.network(left)
    plan.plot.gains(right)
    return whole


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, "utf-8")
    figure().savefig(Path(__file__).with_name("plan.png"), dpi=110)
