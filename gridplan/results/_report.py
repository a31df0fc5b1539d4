"""A plan as text and as HTML."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from gridplan._errors import listing
from gridplan.bilevel._certificate import Certificate

if TYPE_CHECKING:
    from gridplan.results._plan import Plan

_STYLE = """
body { font: 15px/1.4 system-ui, sans-serif; margin: 2rem auto; max-width: 72rem; padding: 0 1rem }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { border-bottom: 1px solid #ddd; padding: .2rem .8rem; text-align: right }
tbody th { font-weight: normal; text-align: left }
img { display: block; margin: 2rem 0; max-width: min(100%, 52rem); break-inside: avoid }
summary { cursor: pointer; margin-top: 1rem }
"""
_NOTHING = "Nothing is built."


def _number(value: float) -> str:
    return f"{round(value, 2) + 0.0:,.2f}"


def _formatted(summary: pd.Series) -> pd.Series:
    text = summary.map(lambda value: value if isinstance(value, str) else _number(value))
    text["gap"] = f"{summary['gap']:.2g}"
    if "utilisation_probability" in summary:
        text["utilisation_probability"] = f"{summary['utilisation_probability']:.4f}"
    return text.rename(lambda name: name.replace("_", " ")).rename({"emissions": "emissions (t)"})


def text(
    summary: pd.Series, terms: dict[str, pd.Series], built: pd.DataFrame, certificate: Certificate
) -> str:
    totals = _formatted(summary)
    totals["certificate"] = "passed" if certificate.passed else "FAILED"
    rows = built.to_string(index=False, float_format=_number) if len(built) else _NOTHING
    others = [f"{title}\n{values.to_string()}" for title, values in terms.items()]
    return "\n\n".join([totals.to_string(), rows, *others])


def fragment(
    summary: pd.Series, terms: dict[str, pd.Series], built: pd.DataFrame, certificate: Certificate
) -> str:
    """pandas escapes every cell, so the user's names stay text."""
    residuals = pd.Series(certificate.residuals).rename(lambda name: name.replace("_", " "))
    rows = built.to_html(index=False, border=0, float_format=_number)
    verdict = "passed" if certificate.passed else "FAILED"
    sections = {
        "Summary": _formatted(summary).to_frame().to_html(header=False, border=0),
        "Built": rows if len(built) else f"<p>{_NOTHING}</p>",
        **{title: own.to_frame().to_html(header=False, border=0) for title, own in terms.items()},
    }
    # A notebook keeps only inline styles.
    boxes = (
        f'<div style="max-width: 100%; max-height: 48rem; overflow: auto">'
        f"<h3>{title}</h3>\n{body}</div>"
        for title, body in sections.items()
    )
    checks = residuals.to_frame().to_html(header=False, border=0, float_format="{:.1e}".format)
    return (
        f'<div style="display: flex; flex-wrap: wrap; gap: 0 2.5rem">{"".join(boxes)}</div>\n'
        f"<details><summary>Certificate: {verdict} at a tolerance of {certificate.tolerance:g}"
        f"</summary>{checks}</details>"
    )


def page(body: str, pictures: Iterable[tuple[str, str]]) -> str:
    images = "".join(
        f'<img alt="{words}" src="data:image/png;base64,{png}">\n' for words, png in pictures
    )
    return (
        '<!doctype html>\n<html lang="en">\n<meta charset="utf-8">\n'
        "<title>Transmission plan</title>\n"
        '<meta name="viewport" content="width=device-width">\n<link rel="icon" href="data:,">\n'
        f"<style>{_STYLE}</style>\n<h1>Transmission plan</h1>\n{body}\n{images}</html>\n"
    )


def in_words(built: pd.DataFrame, data: xr.Dataset) -> str:
    """What is built, on one line."""
    rows = (
        (f"{row.count} x {row.upgrade}" if row.upgrade else f"{row.capacity:.4g} MW of {row.asset}")
        + f" in {row.year}" * (data.sizes["year"] > 1)
        for row in built.itertuples()
    )
    return ", ".join(rows)


def terms_of(plan: "Plan") -> dict[str, pd.Series]:
    """The chance constraint, lost load, feeders and tariffs, where there are any."""
    terms = {}
    if rule := plan.options.get("security"):
        given = {name: rule[name] for name in ("risk", "radius", "scheme")}
        slack = "the load" if rule["slack"] is None else listing(np.ravel(rule["slack"]))
        terms["Chance constraint"] = pd.Series(given | {"errors absorbed by": slack})
    if "lole" in plan.data:
        hours = plan.data["lole"].max("year").to_series()
        worst = hours[hours > 0].nlargest(10).rename("node {}".format)
        total = {"all nodes": plan.data["lole"].sum("node").max().item()}
        shown = pd.Series(total | worst.to_dict()).map("{:.4g}".format)
        terms["Loss of load, in hours a year"] = shown
    if "nomination" in (data := plan.data):
        worst = {
            "largest imbalance (MW)": abs(data["actual_injection"] - data["nomination"]).max(),
            "lowest voltage (p.u.)": data["local_voltage"].min(),
            "highest voltage (p.u.)": data["local_voltage"].max(),
            "largest cone slack (MVA)": data["cone_slack"].max(),
            "largest AC voltage error (p.u.)": abs(data["ac_voltage"] - data["local_voltage"]).max(
                skipna=False
            ),
        }
        terms["Feeders"] = pd.Series({name: f"{float(v):.4g}" for name, v in worst.items()})
    if (tariffs := plan.tariffs) is not None:
        rates = tariffs["volumetric_tariff"].to_series()
        rates = rates[rates > 0].rename("line {}, per MWh".format)
        rates["capacity, per MW and hour"] = tariffs["capacity_tariff"].item()
        terms["Tariffs"] = rates.map("{:.4g}".format).rename_axis(None)
    return terms
