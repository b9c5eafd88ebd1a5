"""Where a sweep's blocks come from: the input, the workers' memory or the spill store, mapped or not yet."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from pkm_dask.engine.blocks import Block, Blocks, KeptSource, RowMap, Source, SpillSlot
from pkm_dask.engine.executor import Handle, groups_of
from pkm_dask.engine.runs import BlockFunction


@dataclass(frozen=True)
class BlockCache:
    input: Blocks
    feature_map: RowMap | None = None
    held: Sequence[Handle[list[Block]]] = ()
    """A handle for each run."""
    slots: Sequence[SpillSlot] | None = None
    is_mapped: bool = False
    """Whether the blocks that are held, or in the slots, have been through the map."""

    @property
    def mapping(self) -> BlockFunction[Block] | None:
        """What is still to be done to each block."""
        if self.is_mapped or not self.feature_map:
            return None
        return partial(Block.mapped, feature_map=self.feature_map)

    @property
    def reads_input(self) -> bool:
        return not (self.held or self.slots)

    @property
    def is_lazy(self) -> bool:
        """Dask holds all of a task's lazy inputs at once."""
        return self.reads_input and any(getattr(each, "lazy_parts", None) for each in self.input.sources[:1])

    @property
    def held_bytes(self) -> int:
        return (self.input.mapped(self.feature_map) if self.is_mapped else self.input).nbytes * bool(
            self.held
        )

    @property
    def kept_fields(self) -> list[str]:
        """Those of `KeptSource` that these blocks need."""
        may_drop = self.input.drops_missing or bool(self.feature_map and self.feature_map.drop_reason)
        return ["rows", *["weights"] * self.input.is_weighted, *["kept"] * may_drop]

    @property
    def sources(self) -> Sequence[Source]:
        if not self.slots:
            return self.input.sources
        inputs: Sequence[Any] = self.input.sources
        return [
            KeptSource(each.index, each.start, slot) for each, slot in zip(inputs, self.slots, strict=True)
        ]

    def under(self, feature_map: RowMap | None) -> "BlockCache":
        """Blocks that went through another map are of no more use."""
        if feature_map is self.feature_map or not (feature_map or self.feature_map):
            return self
        return BlockCache(self.input, feature_map, () if self.is_mapped else self.held)

    def runs(self, length: int) -> list[dict[str, Any]]:
        """Each task's part of the arguments of `blocks_of`."""
        if not self.is_lazy:
            return [{"run": run} for run in self.held or groups_of(length, self.sources)]
        sources: Sequence[Any] = self.sources
        return [
            {"run": [replace(each, **dict.fromkeys(each.lazy_parts))], **each.lazy_parts} for each in sources
        ]
