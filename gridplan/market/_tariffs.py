"""Charges on energy in the market, and the planner's recovery of its costs from them.

After Xia, Zhou, Savelli and Morstyn (2025), equations (1b) to (1l). Lines with the same allocation
form a pool, so that under a postage stamp a year has one product of a charge and a volume.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy.sparse as sp
import xarray as xr

from gridplan._errors import CaseError
from gridplan.bilevel._hierarchy import Hierarchy
from gridplan.case._faults import place
from gridplan.case._inputs import Inputs, ever
from gridplan.case._investments import Investments
from gridplan.case._tariffs import Charges, capacity_hours
from gridplan.market._assets import Supply
from gridplan.market._blocks import Blocks, each_period
from gridplan.market._network import add_rent
from gridplan.market._terms import Polynomial, Terms
from gridplan.solvers._arrays import Array
from gridplan.solvers._products import Products

_POOL, _LINE = ((None, "year", None, name) for name in ("pool", "line"))
_SCALAR = (None,) * 4


@dataclass(frozen=True)
class Recovery:
    """The planner sets a tariff for each line that may be ``levied``, by year and line.

    ``sunk`` is the cost of the upgrades that are in the case as built. If ``loose``, it is open in
    which of those years each tariff starts, and so each year's charges are free.
    """

    allocation: Array
    levied: Array
    capacity_ratio: float
    sunk: float = 0.0
    loose: bool = False

    @property
    def bearer(self) -> Array:
        """For each line, the first one whose tariff the same people pay in the same years."""
        keys = np.c_[self.allocation, self.levied.T]
        _, first, group = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        return first[group.ravel()]


def pools(levy: Recovery | Charges) -> tuple[Array, Array]:
    """The distinct allocations by pool and node, and a mask of their members by line and pool."""
    lines = ever(levy.levied)
    shares = np.unique(levy.allocation[lines], axis=0)
    return shares, lines[:, None] & (levy.allocation[:, None] == shares).all(axis=-1)


def add_volumes(
    blocks: Blocks, inputs: Inputs, levy: Recovery | Charges, assets: dict[str, Supply], lost: Terms
) -> Terms:
    """The MW that pay each pool's charge in a year's average hour: output and intake alike."""
    shares, nodes = pools(levy)[0], inputs.size("node")
    blocks.index["pool"] = pd.RangeIndex(len(shares))
    if not len(shares):
        return Terms.of(np.full(blocks.shape(_POOL), -1))
    traded = -1 * lost
    for kind, supply in assets.items():
        node = inputs.nodes(f"{kind}_node")
        traded += _gross(blocks, inputs, kind, supply.injection, shares[:, node]).grouped(
            node, nodes
        )
    hourly = inputs.probability * inputs.period_weight / _hours(inputs)
    paying = (hourly * traded).mapped(sp.csr_array(shares)).summed_over_periods()
    fixed = np.broadcast_to(hourly * np.abs(inputs.node_load), inputs.shape("node"))
    volume = Terms.of(blocks.variables("volume", _POOL, -np.inf, np.inf, np.array(True)))
    level = fixed.sum(axis=(0, 2), keepdims=True) @ shares.T
    blocks.constraints("volume-sum", _POOL, volume - paying, "=", level)
    return volume


def payments(inputs: Inputs, charges: Charges, volume: Terms) -> Polynomial:
    rate = (charges.levied * charges.volumetric) @ pools(charges)[1]
    return (inputs.year_weight * _hours(inputs) * rate[None, :, None] * volume).total()


def add_recovery(
    bilevel: Hierarchy,
    leader: Blocks,
    inputs: Inputs,
    levy: Recovery,
    volume: Terms,
    unbuilt: Array,
    network: Supply,
    line_cost: Polynomial,
) -> Polynomial:
    """Add the tariffs and revenue adequacy, and return what the market pays for its volume.

    ``unbuilt`` labels, by year and line, the binary that says that a line has no upgrade yet.
    """

    def curved(name: str, value: Polynomial, least: float) -> None:
        """``value >= least``, in money per hour."""
        hours = (inputs.year_weight * _hours(inputs)).sum()
        (first, second), weights = value.labels, value.weights / hours
        stand_in, double = products(name, _SCALAR, np.array(True)), second >= 0
        rows = np.full(double.sum(), stand_in.item())
        bilevel.products[f"{name}-products"] = Products(
            rows, first[double], second[double], weights[double]
        )
        terms = Terms.of(stand_in) + Terms(weights[~double], first[~double])
        leader.constraints(name, _SCALAR, terms, ">=", least / hours)

    def products(name: str, axes: tuple, mask: Array) -> Array:
        return leader.variables(f"{name}-products", axes, -np.inf, np.inf, mask)

    members, lines = pools(levy)[1], inputs.size("line")
    leader.index["pool"] = pd.RangeIndex(members.shape[1])
    own = ever(levy.levied) & ((unbuilt >= 0).any() | (levy.bearer == np.arange(lines)))
    tariff = leader.variables("tariff", (None, None, None, "line"), 0, np.inf, own)
    levied = levy.levied[None, :, None]
    waived = products("pool-charge", _LINE, levied & (unbuilt >= 0))
    if (mask := waived >= 0).any():
        factors = [np.broadcast_to(labels, mask.shape)[mask] for labels in (unbuilt, tariff)]
        bilevel.products["pool-charge-products"] = Products(
            waived[mask], factors[0], factors[1], np.ones(mask.sum())
        )
    due = (levied * Terms.of(tariff) - Terms.of(waived)).mapped(
        sp.csr_array(members.T, dtype=float)
    )
    charge = Terms.of(leader.variables("pool_charge", _POOL, 0, np.inf, np.array(True)))
    leader.constraints(
        "pool-charge", _POOL, charge - due, "=", 0, not levy.loose or ~(levied @ members)
    )
    paid = (inputs.year_weight * _hours(inputs) * charge).dot(volume)

    revenue = paid + add_rent(bilevel, leader, network)
    if levy.capacity_ratio:
        # The capacity tariff is one number, so it falls on the years as the capacity does.
        hours, capacity = _hours(inputs), capacity_hours(inputs)
        if not capacity.any():
            raise CaseError("No capacity exists that could be charged. Set capacity_ratio to 0.")
        worth = (inputs.year_weight * capacity).sum() / (inputs.year_length * capacity).sum()
        earned = leader.variables("capacity_revenue", _SCALAR, 0, np.inf, np.array(True))
        lump = ((inputs.year_weight * hours).sum() * Terms.of(earned)).total()
        matched = (levy.capacity_ratio * worth * inputs.year_length * hours * charge).dot(volume)
        curved("capacity-ratio", matched - lump, 0)
        revenue += lump
    curved("cost-recovery", revenue - line_cost, levy.sunk)
    return paid


def charges_of(lines: Investments, levy: Recovery, solution: dict[str, xr.DataArray]) -> Charges:
    """Lines that the same people pay for in the same years share their tariff by their cost."""
    inputs, bearer, built = lines.applied(), levy.bearer, ever(levy.levied)
    if not built.any():
        return Charges(levy.allocation, levy.levied, np.zeros(len(built)), 0.0)
    cost = built * lines.upgrade_cost().sum(axis=0).clip(min=1e-300)
    share = cost / np.bincount(bearer, cost)[bearer].clip(min=1e-300)
    volumetric = np.nan_to_num(solution["tariff"].values).clip(min=0)[bearer] * share + 0.0
    hourly = (solution["pool_charge"].values * solution["volume"].values).sum(axis=1)
    raised = levy.capacity_ratio * (inputs.year_length * _hours(inputs)).ravel() @ hourly
    capacity = raised / (inputs.year_length * capacity_hours(inputs)).sum() if raised > 0 else 0.0
    return Charges(levy.allocation, levy.levied, volumetric, float(capacity))


def _hours(inputs: Inputs) -> Array:
    """Of each year."""
    return np.broadcast_to(inputs.period_weight, (1, *inputs.shape("node")[1:3], 1)).sum(
        axis=2, keepdims=True
    )


def _gross(blocks: Blocks, inputs: Inputs, kind: str, injection: Terms, shares: Array) -> Terms:
    """Each asset's output plus its intake. One variable that is both needs another for its size."""
    signed = inputs.min_output < 0 if kind == "unit" else inputs.energy_only
    signed = signed & inputs.in_service(kind) & shares.any(axis=0)
    if (credited := signed & (shares < 0).any(axis=0)).any():
        raise CaseError(
            f"The allocation is negative{place(inputs, kind, credited)}, which both takes and "
            "gives power. Make it 0 or more at that node."
        )
    axes = each_period(kind)
    size = Terms.of(blocks.variables(f"{kind}_volume", axes, -np.inf, np.inf, signed))
    both = Terms.stacked([size + injection, size - injection])
    blocks.constraints(f"{kind}-volume", ("side", *axes), both, ">=", 0, signed)
    return size + ~signed * Terms(np.abs(injection.weights), injection.labels)
