"""The pictures that suit a plan, as images for its report."""

import base64
import io
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

from matplotlib.figure import Figure

from gridplan._errors import GridplanError
from gridplan.results.plots._plots import Plots

if TYPE_CHECKING:
    from gridplan.results._plan import Plan

# The gains take another clearing, which a report spares a plan with more dispatches than this.
_CLEARED_AGAIN = 100_000


def pictures(plan: "Plan") -> Iterator[tuple[str, str]]:
    """Each one's description and its PNG in base64. One that the plan cannot give is left out."""
    plot, data, options = Plots(plan), plan.data, plan.options
    ranged, changed = "range_lower" in data, len(plan.built) > 0
    wanted: dict[str, tuple[Callable[..., Any], bool]] = {
        "The network": (plot.network, True),
        "Who gains and who pays": (
            plot.gains,
            changed and not ranged and data["dispatch"].size <= _CLEARED_AGAIN,
        ),
        "Investment by year": (plot.investment, changed),
        "Prices": (plot.prices, True),
        "Dispatch": (plot.dispatch, True),
        "Do-not-exceed ranges": (plot.ranges, ranged),
        "Reliability": (
            plot.reliability,
            ranged or "lole" in data or bool(options.get("security")),
        ),
        "Feeder voltages": (plot.voltages, "local_voltage" in data),
        "Convergence": (plot.convergence, len(plan.history) > 2),
    }
    for description, (draw, suits) in wanted.items():
        if suits:
            figure, image = (
                Figure((8, 6 if draw == plot.network else 4), layout="constrained"),
                io.BytesIO(),
            )
            try:
                draw(figure.subplots())
            except GridplanError:
                continue
            figure.savefig(image, format="png", dpi=140)
            yield description, base64.b64encode(image.getvalue()).decode()
