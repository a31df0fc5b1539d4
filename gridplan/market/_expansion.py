"""The planner's choice of a state for each line in each year."""

import numpy as np
import scipy.sparse as sp

from gridplan.case._inputs import Inputs
from gridplan.case._states import LineStates
from gridplan.market._blocks import Blocks
from gridplan.market._terms import Polynomial, Terms
from gridplan.solvers._arrays import Array


def add_expansion(blocks: Blocks, inputs: Inputs, states: LineStates) -> tuple[Array, Polynomial]:
    """The labels of the binaries, and the discounted cost of the upgrades."""
    axes, lines = (None, "year", None, "state"), inputs.size("line")
    labels = blocks.variables("chosen", axes, 0, 1, states.switched & states.allowed, binary=True)
    chosen = Terms.of(labels)
    in_line = chosen.grouped(states.line, lines)
    blocks.constraints("one-state", (*axes[:3], "line"), in_line, "=", 1, states.switched[:lines])

    # A line that has at least so many of an upgrade keeps at least that many.
    upgraded = np.flatnonzero(states.upgrade >= 0)
    same = sp.csr_array((np.ones(len(upgraded)), (upgraded, states.upgrade[upgraded])),
                        shape=(len(states.line), inputs.size("upgrade")))  # fmt: skip
    reached = chosen.mapped(sp.triu(same @ same.T, format="csr"))
    later = (inputs.years > inputs.years.min()) & (states.upgrade >= 0) & states.allowed
    blocks.constraints("never-removed", axes, reached - reached.rolled(axis=1), ">=", 0, later)
    return labels, (states.yearly_costs(inputs) * chosen).total()
