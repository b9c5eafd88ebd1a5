"""The stored coresets of files and of the tree's nodes, and the tasks that make them."""

import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pkm_dask.core.blas import single_threaded_blas
from pkm_dask.engine.blocks import Source
from pkm_dask.engine.executor import Executor, T, Task, add_as_tree, groups_of
from pkm_dask.engine.memory import Needs
from pkm_dask.pipeline.ages import Aging, Period, Times
from pkm_dask.pipeline.measuring import FileBlocks
from pkm_dask.pipeline.tree import Node, tree_over
from pkm_dask.solvers.coreset.points import COPIES, Coreset, size_for
from pkm_dask.solvers.model import Model
from pkm_dask.store.bundles import read_bundle, write_bundle
from pkm_dask.store.location import Location
from pkm_dask.store.versions import digest

FOLDER = "summaries"
FIRST_MODEL = "first-model.zarr"
"""That of a whole fit, while its files are summarized."""
_OURS = re.compile(rf"[0-9a-f]{{32}}\.npz.*|{re.escape(FIRST_MODEL)}|probe-.*")
_PIECE_BYTES = 2**25
Piece = list[tuple[Source, tuple[int, int]]]
"""Blocks of one file that one task summarizes, each with its span of rows."""


@dataclass(frozen=True)
class Summaries:
    output: Location

    @property
    def folder(self) -> Location:
        return self.output / FOLDER

    def place(self, key: str) -> Location:
        return self.folder / f"{key}.npz"

    def stored(self) -> set[str]:
        """Their keys."""
        return {name.removesuffix(".npz") for name in self.folder.children()}

    def keep_only(self, keys: Collection[str | None]) -> None:
        for name in filter(_OURS.fullmatch, self.folder.children()):
            if name.removesuffix(".npz") not in keys:
                (self.folder / name).remove()


@dataclass(frozen=True)
class Summarizer(Summaries):
    """Makes them under one model. What a firing that was killed has stored is not made again."""

    model: Model
    seed: int
    aging: Aging

    def load(self, node: Node, stamp: float) -> Coreset:
        """With the weights that its rows have at the `stamp`."""
        coreset = Coreset.load(read_bundle(self.place(node.key)))
        if node.cutoff is not None and coreset.times is not None:
            coreset = coreset.only(coreset.times > node.cutoff)
        return coreset.weighted(self.aging.weight(stamp - node.stamp))

    def summarize(
        self, files: FileBlocks, keys: Mapping[str, str], times: Times | None, executor: Executor
    ) -> dict[str, tuple[str, Period | None]]:
        """For each file: its summary's key, and its period if it has times. `keys` name their contents."""
        pieces, tasks = dict(_pieces(files)), []
        names = {name: [digest([keys[name], at]) for at in range(len(some))] for name, some in pieces.items()}
        shared = executor.share(self._summarize_piece)
        for name, some in pieces.items():
            for key, piece in zip(names[name], some, strict=True):
                tasks.append(Task(partial(_call, name, key, piece, times), {"function": shared}))
        with files.allotting(executor, COPIES * min(_PIECE_BYTES, files.blocks.nbytes)):
            periods, found, roots = iter(executor.gather(executor.map("summarize", tasks))), {}, []
        for name, some in pieces.items():
            own = [next(periods) for _ in some]
            sizes = (piece[-1][1][1] - piece[0][1][0] for piece in some)
            leaves = map(Node, names[name], sizes, (period.newest if period else 0.0 for period in own))
            roots.append(tree_over(dict(enumerate(leaves)), self.aging))
            found[name] = roots[-1].key, add_as_tree(own) if times else None
        self.merge(roots, executor, self.aging.window)
        return found

    def _summarize_piece(self, file: str, key: str, piece: Piece, times: Times | None) -> Period | None:
        known = [times.read(file, *span) for _, span in piece] if times else []
        period = Period.of(np.concatenate(known), self.aging, file) if known else None
        if self.place(key).exists():
            return period
        parts, stamp = [], period.newest if period else 0.0
        with single_threaded_blas():
            for at, (source, _) in enumerate(piece):
                block = source.make()
                own = np.fmin(known[at], stamp)[block.positions() - block.start] if known else None
                parts.append(Coreset.of_block(block, self.model, own))
        whole = Coreset.joined(parts)
        if whole.times is not None:
            whole = whole.weighted(self.aging.weight(stamp - whole.times))
        self._store(key, whole, len(whole), stamp, self.aging.window)
        return period

    def _store(self, key: str, whole: Coreset, n_rows: int, stamp: float, window: float | None) -> None:
        """Times are kept only with a `window`. What is that far behind its own file can never count again."""
        if window and whole.times is not None:
            whole = whole.only(whole.times > stamp - window)
        else:
            whole = replace(whole, times=None)
        reduced = whole.reduced(self.model, size_for(n_rows, self.model), self.seed, window)
        write_bundle(self.place(key), reduced.arrays())

    def merge(self, nodes: Sequence[Node], executor: Executor, window: float | None = None) -> None:
        """Store these nodes, and first whichever they need below them."""
        stored, shared = self.stored(), executor.share(self._merge_children)

        def ready(node: Node) -> Iterator[Node]:
            if node.children and node.key not in stored:
                below = [each for child in node.children for each in ready(child)]
                yield from below or [
                    replace(node, children=tuple(replace(each, children=()) for each in node.children))
                ]

        while due := [each for node in nodes for each in ready(node)]:
            tasks = [Task(partial(_call, node, window), {"function": shared}) for node in due]
            sizes = self.folder.filesystem.sizes(self.folder.url)
            largest = max(sum(sizes.get(f"{each.key}.npz", 0) for each in node.children) for node in due)
            with executor.allotting([Needs(task=COPIES * largest)]) as allotment:
                allotment.require_fit()
                executor.gather(executor.map("merge", tasks))
            stored.update(node.key for node in due)

    def _merge_children(self, node: Node, window: float | None) -> None:
        whole = Coreset.joined([self.load(child, node.stamp) for child in node.children])
        self._store(node.key, whole, node.rows, node.stamp, window)


def _call(*arguments: object, function: Callable[..., T]) -> T:
    return function(*arguments)


def _pieces(files: FileBlocks) -> Iterator[tuple[str, list[Piece]]]:
    blocks = files.blocks
    sources, row_bytes = iter(blocks.sources), blocks.row_bytes + 8 * (files.model.feature_map.new_width or 0)
    for name, spans in files.spans.items():
        own = [(next(sources), span) for span in spans]
        yield name, groups_of(max(_PIECE_BYTES // (row_bytes * (spans[0][1] - spans[0][0])), 1), own)
