"""The rules under which firms compete."""

from dataclasses import dataclass
from typing import Self

from gridplan._errors import require_amount, require_choice


@dataclass(frozen=True, kw_only=True)
class Market:
    """How the market behaves.

    Attributes:
        competition: "perfect", or "cournot" for firms that know how their sales move the price
            at their node.
        carbon_price: What producers pay per tonne emitted.
    """

    competition: str = "perfect"
    carbon_price: float = 0.0

    def __new__(cls, *_: object, **fields: object) -> Self:
        for name in fields:
            require_choice("option", name, cls.__dataclass_fields__)
        return super().__new__(cls)

    def __post_init__(self) -> None:
        require_choice("competition", self.competition, ("perfect", "cournot"))
        require_amount("carbon_price", self.carbon_price)
