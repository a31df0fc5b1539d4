"""A plan as text and as HTML."""

import pandas as pd

from gridplan.bilevel._certificate import Certificate

_STYLE = """
body { font: 15px/1.4 system-ui, sans-serif; margin: 2rem auto; max-width: 56rem; padding: 0 1rem }
table { border-collapse: collapse }
th, td { border-bottom: 1px solid #ddd; padding: .2rem .8rem; text-align: right }
tbody th { font-weight: normal; text-align: left }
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
        f"Certificate: {verdict} at a tolerance of {certificate.tolerance:g}": (
            residuals.to_frame().to_html(header=False, border=0, float_format="{:.1e}".format)
        ),
    }
    return "\n".join(f"<h3>{title}</h3>\n{body}" for title, body in sections.items())


def page(body: str) -> str:
    return (
        '<!doctype html>\n<html lang="en">\n<meta charset="utf-8">\n<title>gridplan</title>\n'
        f"<style>{_STYLE}</style>\n<h1>Transmission plan</h1>\n{body}\n</html>\n"
    )
