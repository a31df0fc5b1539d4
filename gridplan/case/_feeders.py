"""The feeders of a case as trees, and what their markets are offered."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from gridplan._errors import CaseError
from gridplan.case._inputs import Inputs, share_of, summed
from gridplan.solvers._arrays import Array, picking

REVISIONS = {
    "marginal_cost": "revised_cost",
    "bid": "revised_bid",
    "availability": "revised_availability",
    "min_output": "revised_min_output",
    "local_node_load": "revised_load",
}


class Feeders:
    """Positions of local nodes and of feeders. A unit that is on no feeder has -1 for both."""

    def __init__(self, inputs: Inputs) -> None:
        self._inputs = inputs
        self.start, self.end, self.root, self.seat = (
            inputs.positions("local_node", inputs[name])
            for name in (
                "local_line_from_node",
                "local_line_to_node",
                "feeder_root",
                "unit_local_node",
            )
        )
        self.of_node = inputs.positions("feeder", inputs.local_node_feeder)
        self.of_line, self.of_unit = (
            self.of_node[self.start],
            np.append(self.of_node, -1)[self.seat],
        )
        self.is_root = np.isin(np.arange(len(self.of_node)), self.root)

    @cached_property
    def impedance(self) -> Array:
        """Complex, in p.u. on 1 MVA."""
        inputs = self._inputs
        ohms = inputs.local_line_resistance + 1j * inputs.local_line_reactance
        return ohms / inputs.feeder_voltage[self.of_line] ** 2

    @cached_property
    def incidence(self) -> sp.csr_array:
        """By local node and line: 1 where it ends, and -1 where it starts."""
        nodes = len(self.of_node)
        return sp.csr_array((picking(self.end, nodes) - picking(self.start, nodes)).T)

    def flows(self, taken: Array) -> Array:
        """By line, what carries these amounts from the roots to the local nodes."""
        return self._solved(taken[..., ~self.is_root], "N")

    def rises(self, steps: Array) -> Array:
        """By local node, the sum of the lines' steps on the way from the root."""
        total = np.zeros((*steps.shape[:-1], len(self.of_node)), steps.dtype)
        total[..., ~self.is_root] = self._solved(steps, "T")
        return total

    def _solved(self, values: Array, transposed: str) -> Array:
        if not values.size:
            return values
        columns = values.reshape(-1, values.shape[-1]).T.astype(complex)
        solved = self._factors.solve(columns, transposed).T.reshape(values.shape)
        return solved if np.iscomplexobj(values) else solved.real

    @cached_property
    def _factors(self) -> sp.linalg.SuperLU:
        return splu(sp.csc_array(self.incidence[~self.is_root], dtype=complex))

    @cached_property
    def sizes(self) -> Array:
        """By local node, about how many MVA it gives or takes."""
        inputs = self._inputs
        units = np.nan_to_num(share_of(inputs.unit_capacity, inputs.availability), posinf=0)
        units = np.abs(units) + np.maximum(np.abs(inputs.reactive_min), np.abs(inputs.reactive_max))
        fixed = np.abs(inputs.local_node_load) + np.abs(inputs.reactive_load)
        return fixed + summed(units, self.seat, len(self.of_node))


def revised(inputs: Inputs) -> Inputs:
    """The case as the local markets see it: their own units alone, at the revised bids."""
    values = {
        name: np.where(np.isnan(inputs[new]), inputs[name], inputs[new])
        for name, new in REVISIONS.items()
    }
    local = inputs.unit_local_node != ""
    return inputs.replaced(unit_active=inputs.unit_active & local, **values)


def refuse_feeders(inputs: Inputs, what: str, reason: str) -> None:
    if inputs.size("feeder"):
        raise CaseError(f"{what} does not go with feeders: {reason}. Leave one or the other out.")
