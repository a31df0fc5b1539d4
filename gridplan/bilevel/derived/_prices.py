"""The leader's price times quantity, made linear or convex by adding the duality identities."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree
from scipy.sparse.linalg import splu

from gridplan.bilevel.derived._conditions import Conditions
from gridplan.bilevel.derived._duality import Identities, identities
from gridplan.bilevel.derived._linearisation import discrete
from gridplan.solvers._arrays import Array, downward_column, picking
from gridplan.solvers._convexity import row_senses
from gridplan.solvers._products import Products
from gridplan.solvers._program import Function


def with_prices_linearised(conditions: Conditions) -> Conditions:
    """Rewrite each of the leader's functions that is not convex, if the identities make it so."""
    program, rewriter = conditions.form.program, _Rewriter(conditions)
    goal, products = program.objective, program.products
    if found := rewriter.rewritten(Products.of(goal.hessian), 1):
        goal = Function(
            goal.linear + found[0].toarray()[0], found[1].hessian(program.size), goal.constant
        )
    senses, added, kept = row_senses(program), [], []
    order = np.argsort(products.row, kind="stable")
    rows, starts = np.unique(products.row[order], return_index=True)
    for row, terms in zip(
        rows, (products[part] for part in np.split(order, starts[1:])), strict=False
    ):
        linear, terms = rewriter.rewritten(terms, senses[row]) or (
            sp.csr_array((1, program.size)),
            terms,
        )
        added.append(linear)
        kept.append(terms.in_rows(row))
    matrix = program.matrix
    if added:
        matrix = matrix + picking(rows, program.height).T @ sp.vstack(added)
    form = conditions.form.having(
        objective=goal, matrix=sp.csr_array(matrix), products=sum(kept, Products())
    )
    return conditions.on(form)


class _Rewriter:
    """Finds the weights of the identities that cancel a function's awkward products.

    A product stands in at most two identities, so it is an edge between them, or to the ground.
    A spanning forest of these edges settles all weights, up to one constant in each tree that
    does not reach the ground. That constant adds a multiple of a duality gap.
    """

    def __init__(self, conditions: Conditions) -> None:
        self._conditions, program = conditions, conditions.form.program
        self._size, self._switches = program.size, discrete(program)
        self._own = np.pad(
            ~conditions.problem.leader_columns, (0, program.size - conditions.problem.program.size)
        )

    def rewritten(self, terms: Products, sense: int) -> tuple[sp.csr_array, Products] | None:
        """The linear part to add and the products that remain, if that makes the terms convex."""
        if self._is_fine(terms, sense):
            return None
        sign, forest = sense or 1, self._forest
        terms, found = terms.times(sign).in_rows(0).summed(), self._identities
        keys = terms.first * self._size + terms.second
        place = np.searchsorted(forest.keys, keys).clip(max=len(forest.keys) - 1)
        wanted = np.bincount(place, terms.weight * (forest.keys[place] == keys), len(forest.keys))
        weights = forest.weights(wanted)
        weights[np.abs(weights) <= 1e-12 * np.abs(weights).max()] = 0
        rest = (terms + found.products.times(weights[found.products.row]).in_rows(0)).summed()
        if not self._is_fine(rest, abs(sense)):
            return None
        return sign * sp.csr_array(weights[None]) @ found.linear, rest.times(sign)

    def _is_fine(self, terms: Products, sense: int) -> bool:
        terms = terms[~terms.touching(self._switches)]
        if not len(terms) or not sense:
            return not len(terms)
        return downward_column(terms.times(sense).hessian(self._size)) is None

    @cached_property
    def _identities(self) -> Identities:
        return identities(self._conditions)

    @cached_property
    def _forest(self) -> "_Forest":
        return _Forest(self._identities, self._size, self._switches, self._own)


class _Forest:
    """``table`` has a row for each product in ``keys``, with its weight in each identity."""

    def __init__(self, found: Identities, size: int, switches: Array, own: Array) -> None:
        terms, count = found.products.summed(), len(found.anchors)
        keys, key = np.unique(terms.first * size + terms.second, return_inverse=True)
        self.keys = np.append(keys, size * size)
        self._table = table = sp.csr_array(
            (terms.weight, (key, terms.row)), (len(self.keys), count)
        )
        first, second, ends = keys // size, keys % size, np.diff(table.indptr)[:-1]
        switched = switches[first] | switches[second]
        edges = np.flatnonzero(~switched & ~(own[first] & own[second]) & (ends <= 2))
        start = table.indices[table.indptr[edges]]
        end = np.where(ends[edges] == 2, table.indices[table.indptr[edges + 1] - 1], count)
        once = np.unique(start.astype(int) * (count + 1) + end, return_index=True)[1]
        graph = sp.csr_array((edges[once] + 1.0, (start[once], end[once])), (count + 1, count + 1))
        self._edges = minimum_spanning_tree(graph).data.astype(int) - 1
        tree = connected_components(graph, directed=False)[1]
        self._tree, self._loose = tree[:-1], tree[:-1] != tree[-1]
        # A loose tree is rooted, if it can be, where a weight of zero spares a discrete product.
        spared = np.zeros(count, bool)
        spared[table.indices[table.indptr[:-2][switched & (ends == 1)]]] = True
        order = np.flatnonzero(self._loose)[np.argsort(~spared[self._loose], kind="stable")]
        self._roots = order[np.unique(self._tree[order], return_index=True)[1]]
        self._squares = np.flatnonzero((first == second) & own[first] & (ends == 1))
        self._factors = splu(
            sp.vstack([table[self._edges], picking(self._roots, count)], format="csc")
        )

    def weights(self, wanted: Array) -> Array:
        """Those that cancel these products. A loose tree gets just enough gap to be convex."""
        weights = self._factors.solve(np.r_[-wanted[self._edges], np.zeros(len(self._roots))])
        squares = self._table[self._squares]
        needed = -wanted[self._squares] / squares.data - weights[squares.indices]
        shift = np.full(self._tree.max(initial=0) + 1, -np.inf)
        np.maximum.at(shift, self._tree[squares.indices], needed)
        return weights + np.where(
            self._loose & np.isfinite(shift[self._tree]), shift[self._tree], 0
        )
