"""Bringing the table of all labels up to date with the files that a night has read."""

from collections.abc import Mapping
from dataclasses import replace

from pkm_dask.events import Stage
from pkm_dask.pipeline.agenda import terms_of
from pkm_dask.pipeline.firing import Firing
from pkm_dask.pipeline.ledger import MIRROR, Counted, Night
from pkm_dask.pipeline.measuring import Measured
from pkm_dask.pipeline.outputs import STAGES
from pkm_dask.pipeline.parts import part_name, rewrite_part, schema_text, write_parts
from pkm_dask.pipeline.staleness import LabelSample
from pkm_dask.pipeline.summaries import Summaries
from pkm_dask.solvers.model import Model
from pkm_dask.store.description import read_schema
from pkm_dask.store.result import Result
from pkm_dask.store.versions import digest


class LabelTable:
    """New parts wait beside the others, where no reader looks, until the night is published."""

    def __init__(
        self,
        firing: Firing,
        night: Night,
        model: Model,
        files: dict[str, Counted],
        read: Mapping[str, Measured],
    ) -> None:
        """It notes in `files` what it writes. `read` are those that have rows in tonight's result."""
        self.firing, self.night, self.model, self.files, self.read = firing, night, model, files, read
        self.kept = [name for name, each in files.items() if each.rows and name not in read]
        self.earlier = (firing.ledger.parts or {}) if self.kept else {}
        self.terms = terms_of(firing, model)
        """For the ledger's `parts`."""

    def update(self, result: Result, rows: Mapping[str, int]) -> float | None:
        """`rows` are the result's, by file. Returns the share of all labels that are stale."""
        for name in self.read:
            self.files[name] = replace(self.files[name], model=self.night.model)
        if self.firing.spec.export.name:
            with self.firing.record.step("export"):
                self.firing.listener(Stage(STAGES["export"]))
                self.terms["schema"] = self._write(result, rows) if self.read else self.earlier.get("schema")
        sample = self._sample()
        return sample.stale_share(self.model) if sample else None

    def _write(self, result: Result, rows: Mapping[str, int]) -> str:
        """Returns the parts' schema. The earlier ones are written again only if that has widened."""
        folder, options = self.firing.ledger.output / MIRROR, self.firing.spec.export.options
        places = {name: folder / part_name(each.slot, self.night.number) for name, each in self.files.items()}
        old = {name: folder / part for name in self.kept if (part := self.files[name].part)}
        earlier = read_schema(self.earlier["schema"]) if old else None
        schema = write_parts(result, rows, places, self.night.model, options, earlier)
        widened = old if old and not schema.equals(earlier) else {}
        for name, place in widened.items():
            rewrite_part(place, places[name], schema)
        for name in (*self.read, *widened):
            self.files[name] = replace(self.files[name], part=places[name].name)
        return schema_text(schema)

    def _sample(self) -> LabelSample | None:
        summaries, key = Summaries(self.firing.ledger.output), self.earlier.get("sample")
        sample = LabelSample.of({self.files[name].slot: each for name, each in self.read.items()}, self.model)
        if key and summaries.place(key).exists():
            old = LabelSample.read(summaries.place(key)).of_slots(
                [self.files[name].slot for name in self.kept]
            )
            sample = old.joined(sample, self.night.number) if sample else old
        if sample:
            self.terms["sample"] = digest(["sample", self.night.number])
            sample.write(summaries.place(self.terms["sample"]))
        return sample
