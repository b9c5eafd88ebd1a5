"""The cheapest way to bring the columns of P within their bounds, by successive shortest paths.

The graph has a node for each column. The edge from one to another moves the group that loses least by it,
so each edge keeps a pairing heap of its groups. Every column passes its size on to one more node, the hub,
at a cost that rises at its bounds. The potentials of Dijkstra's searches are the changes of the prices.

A price may change only within a box, at whose wall a column leaves its bounds instead. So there is always a
solution, and the rows that were not offered keep their labels.
"""

from typing import NamedTuple

import numpy as np

from pkm_dask.core.arrays import Array
from pkm_dask.kernels.jit.compile import inlined, inner, loop
from pkm_dask.kernels.transport.choices import Choices

_NONE = -1
_HEAD, _TAIL, _NEXT, _TOP = range(4)
_SOURCE, _TARGET, _CHILD, _SIBLING = range(4)
_ROUNDING = 1e-13


class Flow(NamedTuple):
    amounts: Array
    """(E,): the weight of each group in each of its choices."""
    shifts: Array
    """(N + 1,): the change of each price, and the hub's."""
    passed: Array
    """(N,): the size that each column passes to the hub."""
    excess: Array
    """(N + 1,): what each node has and does not pass on."""


class Tariff(NamedTuple):
    bounds: Array
    """(N, 2): the least and the greatest size."""
    slopes: Array
    """(N, 3): the change of price below those, between them and above them."""


class _Graph(NamedTuple):
    groups: Array
    """(E,): each entry's."""
    first_edges: Array
    """(N,)."""
    table: Array
    """A hash table of the edges."""
    edges: Array
    """(room, 4): the two ends, the head's next edge, and the top of the heap."""
    edge_costs: Array
    """(room,): that of the top."""
    moves: Array
    """(room, 4): the entries that a move is from and to, and its child and sibling in the heap."""
    move_costs: Array
    counts: Array
    """(2,): of edges and of moves."""


class _Search(NamedTuple):
    distances: Array
    """(N + 1,): infinity, between searches."""
    parents: Array
    """(N + 1,)."""
    via: Array
    """(N + 1,): the edge from the parent, unless one of the two is the hub."""
    places: Array
    """(N + 1,): each node's in the queue."""
    queue: Array
    """(N + 1,): a binary heap, and from the end backwards the nodes that have left it."""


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
    moves, pairs, a = graph.moves, _NONE, np.intp(graph.moves[top, _CHILD])
    while a != _NONE:
        b = np.intp(moves[a, _SIBLING])
        following = _NONE if b == _NONE else np.intp(moves[b, _SIBLING])
        a = _meld(graph, a, b)
        moves[a, _SIBLING], pairs, a = pairs, a, following
    top = _NONE
    while pairs != _NONE:
        following = np.intp(moves[pairs, _SIBLING])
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
        edges[new, _NEXT], edges[new, _TOP] = graph.first_edges[head], _NONE
        graph.first_edges[head], graph.counts[0] = new, new + 1
    return np.intp(table[slot])  # type: ignore[return-value]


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
            top = graph.edges[edge, _TOP] = _meld(graph, np.intp(graph.edges[edge, _TOP]), move)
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
            top = np.intp(graph.edges[edge, _TOP])
            while top != _NONE and amounts[graph.moves[top, _SOURCE]] == 0:
                top = _pop(graph, top)
            graph.edges[edge, _TOP] = top
            graph.edge_costs[edge] = np.inf if top == _NONE else graph.move_costs[top]


@inlined
def _hub_edge(tariff: Tariff, flow: Flow, node: int, is_inward: bool) -> tuple[float, float]:
    """The cost of passing more to the hub, or less, and the size up to which that holds.

    Writes nothing.
    """
    size, low, high = flow.passed[node], tariff.bounds[node, 0], tariff.bounds[node, 1]
    if is_inward:
        part, end = (0, low) if size < low else (1, high) if size < high else (2, np.inf)
        return tariff.slopes[node, part], end
    part, end = (2, high) if size > high else (1, low) if size > low else (0, -np.inf)
    return -tariff.slopes[node, part], end


@inner
def _relax(search: _Search, length: int, node: int, distance: float, parent: int, edge: int) -> int:
    """Give a node a shorter distance, and return the queue's length.

    Writes the search.
    """
    is_new = search.distances[node] == np.inf
    search.distances[node], search.parents[node], search.via[node] = distance, parent, edge
    at = length if is_new else search.places[node]
    while at and search.distances[search.queue[(at - 1) // 2]] > distance:
        above = search.queue[at] = search.queue[(at - 1) // 2]
        search.places[above], at = at, (at - 1) // 2
    search.queue[at], search.places[node] = node, at
    return length + is_new


@inner
def _take_first(search: _Search, length: int) -> int:
    """Take the nearest node from a queue, which is then of this length.

    Writes the search.
    """
    queue, distances = search.queue, search.distances
    first, last, at, child = queue[0], queue[length], 0, 1
    while child < length:
        child += child + 1 < length and distances[queue[child + 1]] < distances[queue[child]]
        if distances[queue[child]] >= distances[last]:
            break
        queue[at], search.places[queue[child]] = queue[child], at
        at, child = child, 2 * child + 1
    queue[at], search.places[last] = last, at
    return first


@inner
def _find_path(graph: _Graph, tariff: Tariff, flow: Flow, search: _Search, source: int, dust: float) -> int:
    """Find the nearest node that lacks weight, and change the prices so that the way there costs nothing.

    Writes the search and flow.shifts. Returns the node, or -1 if only rounding is left.
    """
    shifts, distances, queue, hub = flow.shifts, search.distances, search.queue, len(flow.passed)
    length, done, sink, farthest = _relax(search, 0, source, 0.0, _NONE, _NONE), len(queue), _NONE, np.inf
    while length and distances[queue[0]] < farthest:
        length, done = length - 1, done - 1
        node = queue[done] = _take_first(search, length)
        base, edge = (
            distances[node] - shifts[node],
            _NONE if node == hub else np.intp(graph.first_edges[node]),
        )
        spoke = 0 if node == hub else hub
        while edge != _NONE or spoke < hub + (node != hub):
            if edge != _NONE:
                other, cost, way = np.intp(graph.edges[edge, _TAIL]), graph.edge_costs[edge], edge
                edge = np.intp(graph.edges[edge, _NEXT])
            else:
                other, way, spoke = spoke, _NONE, spoke + 1
                cost = _hub_edge(tariff, flow, min(node, other), other == hub)[0]
            distance = max(base + cost + shifts[other], distances[node])
            if distance < min(distances[other], farthest):
                length = _relax(search, length, other, distance, node, way)
                if flow.excess[other] < -dust:
                    sink, farthest = other, distance
    for at in range(done, len(queue)):
        shifts[queue[at]] += 0.0 if sink == _NONE else farthest - distances[queue[at]]
        distances[queue[at]] = np.inf
    for at in range(length):
        distances[queue[at]] = np.inf
    return sink


@inner
def _augment(
    graph: _Graph, choices: Choices, tariff: Tariff, flow: Flow, search: _Search, source: int, sink: int
) -> bool:
    """Move as much as the path allows. False if the graph has run out of room.

    Writes the graph, the flow and the search.
    """
    amounts, hub, node = flow.amounts, len(flow.passed), sink
    amount = min(flow.excess[source], -flow.excess[sink])
    while node != source:
        parent, edge = search.parents[node], search.via[node]
        if edge == _NONE:
            column = min(node, parent)
            amount = min(amount, abs(_hub_edge(tariff, flow, column, node == hub)[1] - flow.passed[column]))
        else:
            # The tops change as the path is walked, so its moves are noted first.
            move = search.via[node] = graph.edges[edge, _TOP]
            amount = min(amount, amounts[graph.moves[move, _SOURCE]])
        node = parent
    flow.excess[source] -= amount
    flow.excess[sink] += amount
    node, has_room = sink, True
    while node != source:
        parent, move = search.parents[node], search.via[node]
        if move == _NONE:
            column = min(node, parent)
            size, end = flow.passed[column], _hub_edge(tariff, flow, column, node == hub)[1]
            flow.passed[column] = (
                end if abs(end - size) == amount else size + (amount if node == hub else -amount)
            )
        else:
            left, entered = graph.moves[move, _SOURCE], graph.moves[move, _TARGET]
            if has_room and amounts[entered] == 0:
                has_room = _offer(graph, choices, entered)
            amounts[entered] += amount
            amounts[left] -= amount
            if has_room and amounts[left] == 0:
                _withdraw(graph, choices, amounts, left)
        node = parent
    return has_room


@loop
def _settle(
    graph: _Graph, choices: Choices, tariff: Tariff, flow: Flow, search: _Search, dust: float
) -> bool:
    """Send every node's excess on. False if the graph has run out of room; the flow can then be resumed.

    Writes the graph, the flow and the search.
    """
    for entry in range(len(flow.amounts)):
        if flow.amounts[entry] > 0 and not _offer(graph, choices, entry):
            return False
    is_busy = True
    while is_busy:
        # By turns, the paths stay short: no column has used up its neighbours' room before the others begin.
        is_busy = False
        for source in range(len(flow.excess)):
            if flow.excess[source] > dust:
                sink = _find_path(graph, tariff, flow, search, source, dust / len(flow.excess))
                if sink != _NONE:
                    is_busy = True
                    if not _augment(graph, choices, tariff, flow, search, source, sink):
                        return False
    return True


def _new_graph(groups: Array, n_columns: int, room: int) -> _Graph:
    n_edges = min(room, n_columns**2)
    return _Graph(
        groups, np.full(n_columns, _NONE, np.int32), np.full(2 ** (2 * n_edges).bit_length(), _NONE, np.int32),
        np.empty((n_edges, 4), np.int32), np.empty(n_edges), np.empty((room, 4), np.int32), np.empty(room),
        np.zeros(2, np.intp),
    )  # fmt: skip


def transport(choices: Choices, masses: Array, others: Array, tariff: Tariff) -> tuple[Array, Array, Array]:
    """Share out each group's mass among its choices at the least cost.

    masses (G,), others (N,): each column's size without the groups. Writes nothing. Returns the amounts (E,),
    the changes of the prices (N,), and the sizes (N,).
    """
    n_columns, (low, high) = len(others), tariff.bounds.T
    groups = np.repeat(np.arange(len(masses), dtype=np.int32), np.diff(choices.starts))
    cheapest, amounts = np.flatnonzero(choices.margins == 0), np.zeros(len(groups))
    amounts[cheapest[np.diff(groups[cheapest], prepend=-1) > 0]] = masses
    sizes, between = others + np.bincount(choices.labels, amounts, n_columns), tariff.slopes[:, 1]
    passed = np.where(between < 0, high, np.where(between > 0, low, np.clip(sizes, low, high)))
    flow = Flow(amounts, np.zeros(n_columns + 1), passed, np.append(sizes - passed, (passed - sizes).sum()))
    search = _Search(np.full(n_columns + 1, np.inf), *np.empty((4, n_columns + 1), np.intp))
    room, dust = 2 * len(groups) + 64, _ROUNDING * float(np.abs(sizes).sum())
    while not _settle(_new_graph(groups, n_columns, room), choices, tariff, flow, search, dust):
        room *= 4
    return amounts, flow.shifts[:-1] - flow.shifts[-1], passed + flow.excess[:-1]
