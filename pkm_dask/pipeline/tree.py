"""The tree in which the files' summaries are merged, and the nodes of it that a fit sees.

A file keeps its place among the leaves, and a node is named after all that it is made from. So a file that
comes, goes or changes renames only the nodes above it, and the others are used again as they are stored.
"""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

from pkm_dask.pipeline.ages import Aging
from pkm_dask.pipeline.ledger import Counted
from pkm_dask.readers.files import natural_order
from pkm_dask.store.versions import digest

FAN_IN = 4
_MOST_NODES = 64


@dataclass(frozen=True)
class Node:
    key: str
    rows: int
    stamp: float = 0.0
    """The time, or the place among the files, of its newest row. Its weights count from there."""
    cutoff: float | None = None
    """If the window's edge runs through a leaf: the newest time that no longer counts."""
    children: tuple["Node", ...] = ()

    @classmethod
    def over(cls, children: Sequence["Node"], aging: Aging) -> "Node":
        if len(children) == 1:
            return children[0]
        stamp = max(child.stamp for child in children)
        parts = [(child.key, child.cutoff, aging.half_life and stamp - child.stamp) for child in children]
        return cls(
            digest([aging.half_life, parts]),
            sum(child.rows for child in children),
            stamp,
            None,
            tuple(children),
        )

    def walk(self) -> Iterator["Node"]:
        yield self
        for child in self.children:
            yield from child.walk()


def tree_over(leaves: Mapping[int, Node], aging: Aging) -> Node:
    """Leaves by their places, which may have gaps."""
    level = dict(sorted(leaves.items()))
    while len(level) > 1:
        families = itertools.groupby(level.items(), lambda item: item[0] // FAN_IN)
        level = {place: Node.over([node for _, node in family], aging) for place, family in families}
    return next(iter(level.values()))


def tree_of(files: Mapping[str, Counted], aging: Aging) -> Node | None:
    """Of the files that still count, if any has a summary."""
    names = sorted((name for name, each in files.items() if each.summary), key=natural_order)
    spans = {name: files[name].times or [float(rank)] * 2 for rank, name in enumerate(names)}
    newest = max((last for _, last in spans.values()), default=0.0)
    edge = newest - aging.window if aging.window else -float("inf")
    leaves = {
        files[name].slot: Node(
            str(files[name].summary), files[name].rows, last, edge if first <= edge else None
        )
        for name, (first, last) in spans.items()
        if last > edge
    }
    return tree_over(leaves, aging) if leaves else None


def frontier(root: Node, aging: Aging, size_of: Callable[[int], int], most_points: int) -> list[Node]:
    """Nodes that cover every leaf once, in as much detail as so many points allow.

    Those at the ends where files come and go are opened first, since they would have to be merged anew each
    night. The heaviest follow.
    """
    changing = set[str]()
    for end in (-1, 0) if aging.window else (-1,):
        node = root
        while node.children:
            changing.add(node.key)
            node = node.children[end]

    def urgency(node: Node) -> tuple[bool, float]:
        return node.key in changing, float(node.rows * aging.weight(root.stamp - node.stamp))

    nodes = [root]
    while True:
        room = most_points - sum(size_of(node.rows) for node in nodes)
        fitting = [
            at
            for at, node in enumerate(nodes)
            if 0 < len(node.children) <= _MOST_NODES + 1 - len(nodes)
            and sum(size_of(child.rows) for child in node.children) - size_of(node.rows) <= room
        ]
        if not fitting:
            return nodes
        at = max(fitting, key=lambda at: urgency(nodes[at]))
        nodes[at : at + 1] = nodes[at].children
