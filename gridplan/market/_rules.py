"""The rules under which firms compete, and under which the lines are kept safe."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gridplan._errors import CaseError, KnownFields, require_amount, require_choice, require_within
from gridplan.case._error_flows import slack_nodes

_SCHEMES = ("sla", "la", "cvar", "sfla", "bonferroni", "exact")


@dataclass(frozen=True)
class Wasserstein(KnownFields):
    """All line limits hold together with a probability of at least `1 - risk`.

    That is so for every distribution of the errors' flows within `radius` of the samples.

    Attributes:
        risk: The probability, in each period, with which some limit may be broken.
        radius: The Wasserstein distance, in MW of flow.
        scheme: "sla", "la", "sfla", "cvar" or "bonferroni", which are linear and on the safe side,
            or "exact", which is mixed-integer.
        slack: The node that absorbs the errors, or a list with one for each island. An island
            without one spreads its errors over its load.
        kappa: For "sla", "la" and "sfla": a slope in (0, 1], or one for each sample.
        weights: For "cvar" and "bonferroni": a positive number by line, or a pair for its backward
            and forward limit. Lines that are left out weigh 1.
    """

    risk: float
    radius: float
    scheme: str = "sla"
    slack: Any = None
    kappa: Any = 1.0
    weights: Any = None

    def __post_init__(self) -> None:
        require_within("risk", self.risk, 1, "a probability above 0 and below 1")
        require_within("radius", self.radius, np.inf, "a finite number of MW above 0")
        require_choice("scheme", self.scheme, _SCHEMES)
        plain = {
            "risk": float(self.risk),
            "radius": float(self.radius),
            "slack": slack_nodes(self.slack),
            "kappa": _slopes(self.kappa),
            "weights": _weights(self.weights),
        }
        for name, value in plain.items():
            object.__setattr__(self, name, value)
        if np.any(np.not_equal(self.kappa, 1)) and self.scheme not in ("sla", "la", "sfla"):
            raise CaseError(f"Scheme {self.scheme!r} has no kappa. Leave it out, or use 'sla'.")
        if self.weights and self.scheme not in ("cvar", "bonferroni"):
            raise CaseError(
                f"Scheme {self.scheme!r} has no weights. Leave them out, or use 'cvar'."
            )


@dataclass(frozen=True, kw_only=True)
class Market(KnownFields):
    """How the market behaves.

    Attributes:
        competition: "perfect", or "cournot" for firms that know how their sales move the price
            at their node.
        carbon_price: What producers pay per tonne emitted.
        security: A `Wasserstein` chance constraint on the lines, against the forecast errors.
        imbalance_price: What a feeder's local market pays for each MWh by which it takes more or
            less than its nomination.
    """

    competition: str = "perfect"
    carbon_price: float = 0.0
    security: Wasserstein | None = None
    imbalance_price: float = 0.0

    def __post_init__(self) -> None:
        require_choice("competition", self.competition, ("perfect", "cournot"))
        require_amount("carbon_price", self.carbon_price)
        require_amount("imbalance_price", self.imbalance_price)
        if not isinstance(self.security, Wasserstein | None):
            raise CaseError(f"security must be a gp.Wasserstein, not {self.security!r:.60}.")


def _slopes(kappa: Any) -> float | tuple[float, ...]:
    several = np.asarray(kappa, object).ndim > 0
    values = np.asarray(kappa, object).tolist() if several else [kappa]
    for value in values or [kappa]:
        require_within("kappa", value, np.nextafter(1, 2), "above 0 and at most 1")
    return tuple(map(float, values)) if several else float(kappa)


def _weights(weights: Any) -> tuple[tuple[str, tuple[float, float]], ...] | None:
    """Pairs of a line and its two weights, which a frozen object can hash."""
    if weights is None:
        return None
    try:
        pairs = {str(line): np.broadcast_to(both, 2) for line, both in dict(weights).items()}
    except (TypeError, ValueError):
        raise CaseError(
            f"weights must give a number, or a pair, by line, not {weights!r:.60}."
        ) from None
    for line, pair in pairs.items():
        for value in pair.tolist():
            require_within(f"The weight of line {line!r}", value, np.inf, "finite and above 0")
    return tuple((line, (float(pair[0]), float(pair[1]))) for line, pair in pairs.items())


def obedient_market(market: Market, damage_cost: float) -> Market:
    """A competitive market that pays for its damage does exactly what a planner wants."""
    return Market(carbon_price=damage_cost, security=market.security)


def is_exact(market: Market) -> bool:
    """Whether the market has a chance constraint with binaries."""
    return market.security is not None and market.security.scheme == "exact"


def refuse_exact(market: Market, advice: str = "Use scheme 'sla'.") -> None:
    if is_exact(market):
        raise CaseError(
            "Scheme 'exact' is mixed-integer, so a market under it has no duals or optimality "
            f"conditions, and this call needs them. {advice}"
        )
