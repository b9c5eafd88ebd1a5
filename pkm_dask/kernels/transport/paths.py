"""The cheapest way to bring the columns of P within their bounds, by successive shortest paths.

The graph has a node for each column. The edge from one to another moves the group that loses least by it,
so each edge keeps a pairing heap of its groups. Each column has a target for its size. A path leads from a
column above its target to one below, or ends in a change of some target, at a cost that rises at the bounds.
The potentials of Dijkstra's searches are the changes of the prices.

A price may change only within a box, at whose wall a column leaves its bounds instead. So there is always a
solution, and the rows that were not offered keep their labels.
"""

from typing import NamedTuple

import numpy as np

from pkm_dask.core.arrays import Array
from pkm_dask.kernels.jit.compile import inlined, inner, loop
from pkm_dask.kernels.transport.choices import Choices

_NONE = -1
# An edge is found from either end: an index of 0 goes along it, and 1 against it.
_HEAD, _TAIL, _NEXT, _TOP = 0, 1, 2, 4
_SOURCE, _TARGET, _CHILD, _SIBLING = range(4)
_ROUNDING = 1e-13


class Flow(NamedTuple):
    amounts: Array
    """(E,): the weight of each group in each of its choices."""
    shifts: Array
    """(N,): the change of each price."""
    targets: Array
    """(N,): a size that suits each price."""
    excess: Array
    """(N,): each size less its target."""


class Tariff(NamedTuple):
    bounds: Array
    """(N, 2): the least and the greatest size."""
    slopes: Array
    """(N, 3): the change of price below those, between them and above them."""


class _Graph(NamedTuple):
    groups: Array
    """(E,): each entry's."""
    first_edges: Array
    """(N, 2): out of each node, and into it."""
    table: Array
    """(a power of two,): a hash table of the edges."""
    edges: Array
    """(room, 5): the two ends, the next edge of each, and the top of the heap."""
    edge_costs: Array
    """(room,): that of the top."""
    moves: Array
    """(room, 4): the entries that a move is from and to, and its child and sibling in the heap."""
    move_costs: Array
    """(room,)."""
    counts: Array
    """(2,): of edges and of moves."""


class _Search(NamedTuple):
    distances: Array
    """(N,): infinity, between searches."""
    hops: Array
    """(N,): the edges on the way to each node."""
    parents: Array
    """(N,)."""
    via: Array
    """(N,): the edge between each node and its parent."""
    places: Array
    """(N,): each node's in the queue."""
    queue: Array
    """(N,): a binary heap, and from the end backwards the nodes that have left it."""


@inlined
def _meld(graph: _Graph, a: int, b: int) -> int:
    """Join two heaps, and return the top.

    Writes graph.moves.
    """
    if a == _NONE or b == _NONE:
        return max(a, b)
    if graph.move_costs[b] < graph.move_costs[a]:
        a, b = b, a
    graph.moves[b, _SIBLING], graph.moves[a, _CHILD] = graph.moves[a, _CHILD], b
    return a


@inner
def _pop(graph: _Graph, top: int) -> int:
    """Take the top off a heap, and return the next.

    Writes graph.moves.
    """
    moves, pairs, a = graph.moves, _NONE, int(graph.moves[top, _CHILD])
    while a != _NONE:
        b = int(moves[a, _SIBLING])
        following = _NONE if b == _NONE else int(moves[b, _SIBLING])
        a = _meld(graph, a, b)
        moves[a, _SIBLING], pairs, a = pairs, a, following
    top = _NONE
    while pairs != _NONE:
        following = int(moves[pairs, _SIBLING])
        top, pairs = _meld(graph, top, pairs), following
    return top


@inlined
def _edge_between(graph: _Graph, head: int, tail: int) -> int:
    """The edge's number. It is made if need be.

    Writes the graph.
    """
    table, edges = graph.table, graph.edges
    slot = ((head * 2654435761 + tail) * 40503 >> 7) & (len(table) - 1)
    while table[slot] != _NONE and (edges[table[slot], _HEAD] != head or edges[table[slot], _TAIL] != tail):
        slot = (slot + 1) & (len(table) - 1)
    if table[slot] == _NONE:
        new = table[slot] = graph.counts[0]
        edges[new, _HEAD], edges[new, _TAIL] = head, tail
        edges[new, _NEXT], edges[new, _NEXT + 1] = graph.first_edges[head, 0], graph.first_edges[tail, 1]
        graph.first_edges[head, 0], graph.first_edges[tail, 1] = new, new
        edges[new, _TOP], graph.counts[0] = _NONE, new + 1
    return int(table[slot])


@inner
def _offer(graph: _Graph, choices: Choices, source: int) -> bool:
    """Put the moves from an entry into their heaps. False if there is no room.

    Writes the graph.
    """
    (starts, labels, margins), group = choices, graph.groups[source]
    if graph.counts[1] + starts[group + 1] - starts[group] > len(graph.moves):
        return False
    for target in range(starts[group], starts[group + 1]):
        if target != source:
            edge, move = _edge_between(graph, labels[source], labels[target]), graph.counts[1]
            graph.moves[move, _SOURCE], graph.moves[move, _TARGET] = source, target
            graph.moves[move, _CHILD] = _NONE
            graph.move_costs[move], graph.counts[1] = margins[target] - margins[source], move + 1
            top = graph.edges[edge, _TOP] = _meld(graph, int(graph.edges[edge, _TOP]), move)
            graph.edge_costs[edge] = graph.move_costs[top]
    return True


@inner
def _withdraw(graph: _Graph, choices: Choices, amounts: Array, source: int) -> None:
    """An entry has been emptied. See that every heap's top is a move that can still be made.

    amounts (E,). Writes the graph.
    """
    (starts, labels, _), group = choices, graph.groups[source]
    for target in range(starts[group], starts[group + 1]):
        if target != source:
            edge = _edge_between(graph, labels[source], labels[target])
            top = int(graph.edges[edge, _TOP])
            while top != _NONE and amounts[graph.moves[top, _SOURCE]] == 0:
                top = _pop(graph, top)
            graph.edges[edge, _TOP] = top
            graph.edge_costs[edge] = np.inf if top == _NONE else graph.move_costs[top]


@inlined
def _retarget(tariff: Tariff, flow: Flow, node: int, sign: int) -> tuple[float, float]:
    """The reduced cost of raising a target, or by the sign of lowering it, and up to where that holds.

    Writes nothing.
    """
    size, low, high = flow.targets[node], tariff.bounds[node, 0], tariff.bounds[node, 1]
    if sign > 0:
        part, end = (0, low) if size < low else (1, high) if size < high else (2, np.inf)
    else:
        part, end = (2, high) if size > high else (1, low) if size > low else (0, -np.inf)
    return sign * (tariff.slopes[node, part] - flow.shifts[node]), end


@inlined
def _is_before(search: _Search, a: int, b: int) -> bool:
    """Of paths that cost the same, the shorter comes first. Others could pass a crumb to and fro for ever.

    Writes nothing.
    """
    first, second = search.distances[a], search.distances[b]
    return first < second or (first == second and search.hops[a] < search.hops[b])


@inner
def _relax(search: _Search, length: int, node: int, distance: float, parent: int, edge: int) -> int:
    """Give a node a shorter distance, and return the queue's length.

    Writes the search.
    """
    is_new = search.distances[node] == np.inf
    search.distances[node], search.parents[node], search.via[node] = distance, parent, edge
    search.hops[node] = 0 if parent == _NONE else search.hops[parent] + 1
    at = length if is_new else search.places[node]
    while at and _is_before(search, node, search.queue[(at - 1) // 2]):
        above = search.queue[at] = search.queue[(at - 1) // 2]
        search.places[above], at = at, (at - 1) // 2
    search.queue[at], search.places[node] = node, at
    return length + is_new


@inner
def _take_first(search: _Search, length: int) -> int:
    """Take the nearest node from a queue, which is then of this length.

    Writes the search.
    """
    queue = search.queue
    first, last, at, child = queue[0], queue[length], 0, 1
    while child < length:
        child += child + 1 < length and _is_before(search, queue[child + 1], queue[child])
        if not _is_before(search, queue[child], last):
            break
        queue[at], search.places[queue[child]] = queue[child], at
        at, child = child, 2 * child + 1
    queue[at], search.places[last] = last, at
    return first


@inner
def _find_path(graph: _Graph, tariff: Tariff, flow: Flow, search: _Search, start: int, dust: float) -> int:
    """Find the cheapest way to rid a node of its excess, and change the prices so that it costs nothing.

    From a node that lacks weight, the search runs against the edges. Writes the search and flow.shifts.
    Returns the last node.
    """
    shifts, distances, queue, way = flow.shifts, search.distances, search.queue, int(flow.excess[start] < 0)
    length, done, last, farthest = _relax(search, 0, start, 0.0, _NONE, _NONE), len(queue), start, np.inf
    sign = 1 - 2 * way
    while length and distances[queue[0]] < farthest:
        length, done = length - 1, done - 1
        node = queue[done] = _take_first(search, length)
        if distances[node] + _retarget(tariff, flow, node, sign)[0] < farthest:
            last, farthest = node, distances[node] + _retarget(tariff, flow, node, sign)[0]
        base, edge = distances[node] - sign * shifts[node], int(graph.first_edges[node, way])
        while edge != _NONE and distances[node] < farthest:
            other = int(graph.edges[edge, _TAIL - way])
            distance = max(base + graph.edge_costs[edge] + sign * shifts[other], distances[node])
            if distance < min(distances[other], farthest):
                length = _relax(search, length, other, distance, node, edge)
                if sign * flow.excess[other] < -dust:
                    last, farthest = other, distance
            edge = int(graph.edges[edge, _NEXT + way])
    for at in range(done, len(queue)):
        shifts[queue[at]] += sign * (farthest - distances[queue[at]])
        distances[queue[at]] = np.inf
    for at in range(length):
        distances[queue[at]] = np.inf
    return last


@inner
def _augment(
    graph: _Graph,
    choices: Choices,
    tariff: Tariff,
    flow: Flow,
    search: _Search,
    start: int,
    last: int,
    dust: float,
) -> bool:
    """Move as much as the path allows. False if the graph has run out of room.

    Writes the graph, the flow and the search.
    """
    amounts, sign, node = flow.amounts, 1 if flow.excess[start] > 0 else -1, last
    is_lacking, end = sign * flow.excess[last] < -dust, _retarget(tariff, flow, last, sign)[1]
    room = abs(flow.excess[last] if is_lacking else end - flow.targets[last])
    amount = min(abs(flow.excess[start]), room)
    while node != start:
        # The tops change as the path is walked, so its moves are noted first.
        move = search.via[node] = graph.edges[search.via[node], _TOP]
        amount, node = min(amount, amounts[graph.moves[move, _SOURCE]]), search.parents[node]
    flow.excess[start] -= sign * amount
    if is_lacking:
        flow.excess[last] += sign * amount
    else:
        flow.targets[last] = end if amount == room else flow.targets[last] + sign * amount
    node, has_room = last, True
    while node != start:
        left, entered = graph.moves[search.via[node], _SOURCE], graph.moves[search.via[node], _TARGET]
        if has_room and amounts[entered] == 0:
            has_room = _offer(graph, choices, entered)
        amounts[entered] += amount
        amounts[left] -= amount
        if has_room and amounts[left] == 0:
            _withdraw(graph, choices, amounts, left)
        node = search.parents[node]
    return has_room


@loop
def _settle(
    graph: _Graph, choices: Choices, tariff: Tariff, flow: Flow, search: _Search, dust: float
) -> bool:
    """Bring every size to its target. False if the graph has run out of room; the flow can then be resumed.

    Writes the graph, the flow and the search.
    """
    for entry in range(len(flow.amounts)):
        if flow.amounts[entry] > 0 and not _offer(graph, choices, entry):
            return False
    # One node at a time, or else the bound of Edmonds and Karp on the number of paths would not hold.
    for start in range(len(flow.excess)):
        while abs(flow.excess[start]) > dust:
            last = _find_path(graph, tariff, flow, search, start, dust)
            if not _augment(graph, choices, tariff, flow, search, start, last, dust):
                return False
    return True


def _new_graph(groups: Array, n_columns: int, room: int) -> _Graph:
    n_edges = min(room, n_columns**2)
    ends, table = (
        np.full((n_columns, 2), _NONE, np.int32),
        np.full(2 ** (2 * n_edges).bit_length(), _NONE, np.int32),
    )
    edges, moves = np.empty((n_edges, 5), np.int32), np.empty((room, 4), np.int32)
    return _Graph(groups, ends, table, edges, np.empty(n_edges), moves, np.empty(room), np.zeros(2, np.intp))


@loop
def _begin(choices: Choices, masses: Array, tariff: Tariff, groups: Array, flow: Flow) -> None:
    """Put each group in its cheapest choice after the flow's shifts, and set the targets that those require.

    masses (G,). Writes groups (E,) and the flow, whose `excess` comes with the sizes at the first choices.
    """
    (starts, labels, margins), shifts = choices, flow.shifts
    for group in range(len(masses)):
        best = starts[group]
        for entry in range(starts[group], starts[group + 1]):
            groups[entry] = group
            if margins[entry] + shifts[labels[entry]] < margins[best] + shifts[labels[best]]:
                best = entry
        flow.amounts[best] = masses[group]
        if best != starts[group]:
            flow.excess[labels[starts[group]]] -= masses[group]
            flow.excess[labels[best]] += masses[group]
    for column in range(len(shifts)):
        shift, (below, between, above) = shifts[column], tariff.slopes[column]
        low, high = tariff.bounds[column, int(shift > between)], tariff.bounds[column, int(shift >= between)]
        # At a wall of the box, any size beyond the bound will do.
        target = flow.excess[column] if shift == below else max(flow.excess[column], low)
        flow.targets[column] = target if shift == above else min(target, high)
        flow.excess[column] -= flow.targets[column]


def cheapest_flow(choices: Choices, masses: Array, sizes: Array, tariff: Tariff, shifts: Array) -> Flow:
    """Share out each group's mass among its choices. The nearer the shifts are to the end's, the sooner.

    masses (G,); sizes (N,), while each group has its first choice; shifts (N,). Writes nothing.
    """
    n_nodes, groups = len(sizes), np.empty(len(choices.labels), np.int32)
    flow = Flow(np.zeros(len(groups)), shifts.copy(), np.empty(n_nodes), sizes.copy())
    _begin(choices, masses, tariff, groups, flow)
    search = _Search(np.full(n_nodes, np.inf), *np.empty((5, n_nodes), np.intp))
    room, dust = 2 * len(groups) + 64, _ROUNDING * float(np.abs(sizes).sum())
    while not _settle(_new_graph(groups, len(sizes), room), choices, tariff, flow, search, dust):
        room *= 4
    return flow
