"""Exact linear forms of products that have a discrete factor."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from gridplan.bilevel.derived._form import Form
from gridplan.bilevel.derived._propagation import propagate
from gridplan.solvers._arrays import Array, distinct, occurrence, picking, widened
from gridplan.solvers._labels import Labels, Origin
from gridplan.solvers._products import Products
from gridplan.solvers._program import Function, Program

# A bound serves as a coefficient up to this many times its column's size. Beyond that, the
# solvers' tolerances leak through it.
TRUSTED = 1e4
_OBJECTIVE = -1


def discrete(program: Program) -> Array:
    """A mask of the columns that have finitely many values."""
    lower, upper = program.bounds.lower, program.bounds.upper
    return (program.integer | (lower == upper)) & np.isfinite(lower) & np.isfinite(upper)


def discrete_first(terms: Products, switches: Array) -> Products:
    turned = ~switches[terms.first]
    first = np.where(turned, terms.second, terms.first)
    return replace(terms, first=first, second=terms.first + terms.second - first)


def linearised(form: Form) -> Form:
    """Without products that have a discrete factor, except in an objective that stays curved."""
    program, goal = form.program, form.program.objective
    switches, curvature = discrete(program), Products.of(goal.hessian, _OBJECTIVE)
    able, in_rows = curvature.touching(switches), program.products.touching(switches)
    if not able.all() and goal.convex:
        able[:] = False
    if not (able.any() or in_rows.any()):
        return form
    form = form.having(
        objective=replace(goal, hessian=curvature[~able].hessian(program.size)),
        products=program.products[~in_rows],
    )
    return split(form, discrete_first(program.products[in_rows] + curvature[able], switches))[0]


def split(form: Form, terms: Products) -> tuple[Form, Array]:
    """Add terms, whose first factor is discrete, to their rows in linear form.

    All that one binary multiplies in one row is a sum. It is split into a part that is zero while
    the binary is off, which is the product, and a part that is zero while it is on. Gates do this
    with no bound on the sum. The last columns are the products and then the other parts, the last
    rows are the splits, and the row of each product is returned.
    """
    size, floor = form.program.size, form.program.bounds.lower
    keys, key = np.unique((terms.row + 1) * size + terms.first, return_inverse=True)
    row, factor = keys // size - 1, keys % size
    sums = sp.csr_array((terms.weight, (key, terms.second)), (len(keys), size))
    # Each sum is measured in its heaviest term's variable.
    heaviest = np.lexsort([-np.abs(terms.weight), key])[
        np.searchsorted(np.sort(key), range(len(keys)))
    ]
    form, digits = in_digits(form, np.unique(factor))
    parts = sp.coo_array(digits[factor])
    key, binary, lead = parts.row, parts.col, terms[heaviest[parts.row]]

    by_row = (row >= 0).all() and occurrence(row).max() <= occurrence(factor).max()
    names = (form.rows, row[key]) if by_row else (form.columns, factor[key])
    whole = sp.diags_array(1 / lead.weight) @ sums[key]
    units, sizes = form.units[lead.second], abs(whole) @ form.sizes[:size]
    form, on = form.with_columns(Origin(*names, "-product"), units=units, sizes=sizes)
    form, off = form.with_columns(Origin(*names, "-remainder"), units=units, sizes=sizes, rivals=on)
    width = form.program.size
    definition = widened(whole, width) - picking(on, width) - picking(off, width)
    form = form.with_rows(Origin(*names, "-split"), definition, 0, 0)

    program, place = form.program, np.where(row < 0, form.program.height, row)
    added = picking(place, program.height + 1, floor[factor]).T @ widened(sums, width)
    entries = (parts.data * lead.weight, (place[key], on))
    added = sp.csr_array(added + sp.csr_array(entries, added.shape))
    gates = np.column_stack([np.r_[on, off], np.tile(binary, 2), np.repeat([0, 1], len(on))])
    form = form.having(
        objective=program.objective + Function.affine(added[[-1]].toarray()[0]),
        matrix=program.matrix + added[:-1],
        gates=np.vstack([program.gates, gates]),
    )
    return form, row[key]


def in_digits(form: Form, columns: Array) -> tuple[Form, sp.csr_array]:
    """Binaries for discrete columns, and the matrix with ``x = lower + matrix @ binaries``."""
    size, bounds = form.program.size, form.program.bounds
    lower, span = bounds.lower[columns], (bounds.upper - bounds.lower)[columns]
    binary = (lower == 0) & (span == 1)
    counts = np.where(binary, 0, np.ceil(np.log2(span.clip(min=0) + 1))).astype(int)
    whose, wide = np.repeat(columns, counts), columns[counts > 0]
    names = form.columns
    form, digits = form.with_columns(Origin(names, whose, "-digit"), 0, 1, integer=True)
    places = np.r_[columns[binary], whose], np.r_[columns[binary], digits]
    values = np.r_[np.ones(binary.sum()), 2.0 ** occurrence(whose)]
    matrix = sp.csr_array((values, places), (size, form.program.size))
    definition = picking(wide, form.program.size) - matrix[wide]
    floor = bounds.lower[wide]
    return form.with_rows(Origin(names, wide, "-digits"), definition, floor, floor), matrix


def with_known_gates_as_rows(form: Form) -> Form:
    """Gates on columns that propagation bounds become linear rows, which every solver takes."""
    program, gates = form.program, form.program.gates
    if not len(gates):
        return form
    lower, upper = propagate(program, form.rivals)
    lower, upper = usable(form, distinct(gates[:, 0]), lower, upper)
    known = np.isfinite(lower[gates[:, 0]]) & np.isfinite(upper[gates[:, 0]])
    form = form.bounded(lower, upper).having(gates=gates[~known])
    return switched(form, gates[known], form.columns, gates[known, 0], "-bound")


def usable(form: Form, columns: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """The form's own bounds, tightened for these columns to the proven ones that can be trusted.

    They hold zero, are never tiny unless they are zero, and leave a margin for rounding.
    """
    bounds, sizes = form.program.bounds, form.sizes[columns]
    limits = np.array([-bounds.lower, bounds.upper])
    found = np.array([-lower, upper])[:, columns]
    found = np.where(found > 0, np.maximum(found * (1 + 1e-6), 1e-3 * sizes), 0)
    found = np.where(found <= TRUSTED * sizes, found, np.inf)
    limits[:, columns] = np.minimum(limits[:, columns], found)
    return 0.0 - limits[0], limits[1]


def switched(form: Form, gates: Array, names: Labels, picked: Array, suffix: str) -> Form:
    """Rows in place of gates: each bound of the column shrinks to zero as its binary shuts it."""
    bounds, size = form.program.bounds, form.program.size
    column, binary, value = np.tile(gates, (2, 1)).T
    sign = np.repeat([1, -1], len(gates))
    limit = np.where(sign > 0, bounds.upper[column], -bounds.lower[column])
    needed = limit > 0
    matrix = picking(column, size, sign) + picking(binary, size, limit * (2 * value - 1))
    origin = Origin(names, np.tile(picked, 2)[needed], suffix)
    return form.with_rows(origin, matrix[needed], -np.inf, (limit * value)[needed])
