"""A bilevel program in matrix form, exactly as it was written."""

from dataclasses import dataclass

from gridplan.solvers._arrays import Array
from gridplan.solvers._labels import Labels
from gridplan.solvers._products import Products
from gridplan.solvers._program import Program

LEADER = -1


@dataclass(frozen=True)
class Ownership:
    """``program`` holds every constraint, and the leader's objective turned into a minimum.

    A player is a follower, or one member of a follower that separates. An owner is a player's
    number or ``LEADER``. ``dual_columns`` gives, for each row, the column that stands for its dual,
    or -1. Such a column counts as the leader's.
    """

    program: Program
    columns: Labels
    rows: Labels
    players: Labels
    column_owner: Array
    row_owner: Array
    dual_columns: Array


@dataclass(frozen=True)
class Statement(Ownership):
    """``objectives`` has a row for each player, in which a factor of -1 stands for one.

    A sign is -1 for whoever maximises.
    """

    objectives: Products
    signs: Array
    leader_sign: int
