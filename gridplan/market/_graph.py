"""The loops of a network, and how far apart the angles at its nodes can be."""

from collections import deque

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, dijkstra

from gridplan.solvers._arrays import Array

# For each node: its neighbours, each with the line to it and that line's direction.
_Adjacency = list[list[tuple[int, int, int]]]


def cycle_basis(nodes: int, start: Array, end: Array, present: Array) -> sp.csr_array:
    """Independent short cycles of the lines present, as rows of signs over all lines.

    Nodes join in breadth-first order. A line between two that have joined closes a cycle by the
    shortest way through the lines before it, and is in no earlier cycle.
    """
    around: _Adjacency = [[] for _ in range(nodes)]
    for line in np.flatnonzero(present).tolist():
        around[start[line]].append((int(end[line]), line, 1))
        around[end[line]].append((int(start[line]), line, -1))
    joined: _Adjacency = [[] for _ in range(nodes)]
    cycles, placed = [], set()
    for node in _breadth_first(around):
        placed.add(node)
        for other, line, sign in around[node]:
            if other in placed:
                if joined[node]:
                    cycles.append([(line, sign), *_path(joined, other, node)])
                joined[node].append((other, line, sign))
                joined[other].append((node, line, -sign))
    entries = np.array([(k, *step) for k, cycle in enumerate(cycles) for step in cycle], int)
    rows, columns, signs = entries.reshape(-1, 3).T
    return sp.csr_array((signs.astype(float), (rows, columns)), shape=(len(cycles), len(start)))


def _breadth_first(around: _Adjacency) -> list[int]:
    order: dict[int, None] = {}
    for root in (node for node in range(len(around)) if node not in order):
        order[root], queue = None, deque([root])
        while queue:
            for other, _, _ in around[queue.popleft()]:
                if other not in order:
                    order[other] = None
                    queue.append(other)
    return list(order)


def _path(around: _Adjacency, source: int, target: int) -> list[tuple[int, int]]:
    came, queue = {source: (source, -1, 0)}, deque([source])
    while target not in came:
        node = queue.popleft()
        for other, line, sign in around[node]:
            if other not in came:
                came[other] = (node, line, sign)
                queue.append(other)
    steps = []
    while target != source:
        target, line, sign = came[target]
        steps.append((line, sign))
    return steps


def widest_angles(
    nodes: int, start: Array, end: Array, span: Array, standing: Array, corridor: Array
) -> Array:
    """For each corridor, an angle difference that some solution respects while it is unbuilt.

    ``span`` is the most that each line allows across itself. Within an island of standing lines
    the shortest path by span is the bound. Between islands angles are free, so take a spanning tree
    of built corridors, completed by unbuilt ones at no difference: a path along it crosses each
    island at most once, and one corridor fewer than there are islands.
    """
    order = np.flatnonzero(standing)[np.argsort(span[standing])]
    ends = np.sort([start[order], end[order]], axis=0)
    ends, tightest = np.unique(ends, axis=1, return_index=True)
    graph = sp.csr_array((span[order[tightest]].clip(min=1e-300), tuple(ends)), (nodes, nodes))
    island = connected_components(graph, directed=False)[1]
    terminals, (first, second) = _unique(np.array([start[corridor], end[corridor]]))
    distance = dijkstra(graph, directed=False, indices=terminals)[:, terminals]

    crossing = island[start[corridor]] != island[end[corridor]]
    ports = np.union1d(first[crossing], second[crossing])
    groups = [ports[island[terminals[ports]] == k] for k in np.unique(island[terminals[ports]])]
    longest = np.sort(span[corridor][crossing])[::-1][: max(len(groups) - 1, 0)]
    across = sum(distance[np.ix_(group, group)].max() for group in groups) + longest.sum()
    return np.where(crossing, across, distance[first, second])


def _unique(values: Array) -> tuple[Array, Array]:
    distinct = np.unique(values)
    return distinct, distinct.searchsorted(values)
