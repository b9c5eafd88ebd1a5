"""Whether a night may be published."""

import shlex
import time
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

from pkm_dask.errors import InputError, RejectedError
from pkm_dask.events import Listener, Notice
from pkm_dask.pipeline import checks
from pkm_dask.pipeline.checks import Baseline, Value
from pkm_dask.pipeline.durations import amount_of, in_words
from pkm_dask.pipeline.intake import Intake
from pkm_dask.pipeline.ledger import Ledger
from pkm_dask.pipeline.measuring import MOST_SPARSE_FEATURES, Measured
from pkm_dask.pipeline.spec import Checks
from pkm_dask.readers.columns import counted, listing

# Where no limit is set, a value above these draws a warning.
_LARGE = {"error_ratio": 1.5, "feature_shift": 2.0, "feature_spread": 4.0}
# These say nothing against what the rows hold, so to accept them leaves the baseline alone.
_OF_THE_FEED = {"min_rows", "max_age", "dropped"}
_MOST_FILES_NAMED = 10
COMPARING = ("error_ratio", "feature_shift", "feature_spread", "share_change")


@dataclass(frozen=True)
class Finding:
    check: str
    value: float
    limit: float
    passed: bool
    file: str | None
    message: str | None
    """Only if it failed."""
    also_in: Sequence[str] = ()
    """Other files that fail it by themselves."""


class Judge:
    def __init__(
        self, limits: Checks, ledger: Ledger, intake: Intake, listener: Listener, accepts: bool
    ) -> None:
        self.limits = {name: limit for name, limit in limits if limit is not None}
        self.ledger, self.intake, self.listener, self.accepts = ledger, intake, listener, accepts
        self.findings: dict[str, Finding] = {}
        self.figures: dict[str, Any] = {}
        """For the record."""
        self._suspect: str | None = None

    def _note(self, check: str, found: Value, more: str = "") -> None:
        file, limit = found.file or self._suspect, self.limits.get(check)
        place = f", in {file}" if file else ""
        shown = "beyond measure" if found.value >= checks.LARGEST else f"{found.value:.4g}"
        if limit is not None:
            passed = found.value <= limit or found.is_chance
            others = [name for name, value in found.by_file.items() if value > limit and name != file]
            text = f"{check} is {shown}, above the limit of {limit:g}{place}. {found.detail}{more}"
            text += f" Above it too: {listing(others, _MOST_FILES_NAMED)}." if others else ""
            self.findings[check] = Finding(
                check, found.value, limit, passed, file, None if passed else text, others[:_MOST_FILES_NAMED]
            )
        elif found.value > _LARGE.get(check, found.value) and not found.is_chance:
            text = f"The data has drifted: {check} is {shown}{place}. {found.detail}{more}"
            self.listener(Notice(f"{text} To reject such a night, give that check a limit.", warning=True))

    def feed(self) -> None:
        if (limit := self.limits.get("max_age")) is None:
            return
        times = {name: Intake.modified(each, "checks.max_age") for name, each in self.intake.arrivals.items()}
        newest = max(times, key=times.__getitem__)
        passed = (age := time.time() - times[newest]) <= amount_of(limit)
        text = f"max_age is {in_words(age)}, above the limit of {limit}: no file has come since {newest}."
        self.findings["max_age"] = Finding(
            "max_age", age, amount_of(limit), passed, newest, None if passed else text
        )

    def count(self, n_rows: Mapping[str, int]) -> None:
        """The rows of each new file."""
        self.figures["new_rows"] = total = sum(n_rows.values())
        if n_rows and (limit := self.limits.get("min_rows")):
            file, passed = min(n_rows, key=n_rows.__getitem__) or None, total >= limit
            text = f"min_rows is {total:,}, below the limit of {limit:,}."
            text += f" {file} has {counted(n_rows[file], 'row')}." if file else ""
            self.findings["min_rows"] = Finding(
                "min_rows", total, limit, passed, file, None if passed else text
            )

    def dropped(self, files: Mapping[str, Measured]) -> None:
        if files:
            self._note("dropped", checks.dropped(files))

    def compare(
        self, files: Mapping[str, Measured], earlier: float | None, baseline: Baseline | None
    ) -> None:
        """`files` are the new ones, and `earlier` the other rows' error, under the published model."""
        if not (files := {name: each for name, each in files.items() if each.errors.mass}):
            return
        if baseline:
            baseline = replace(
                baseline, files={name: each for name, each in baseline.files.items() if each.errors.mass}
            )
        if earlier is not None:
            run, counts = self.ledger.published, self.ledger.files.values()
            n_earlier = sum(each.rows for each in counts) or (run.summary.get("n_samples", 0) if run else 0)
            ratio = checks.error_ratio(files, earlier, baseline.rows.errors if baseline else None, n_earlier)
            self.figures["error_ratio"], self._suspect = ratio.value, ratio.file
            # The features' figures leave out trimmed rows, and would blame the wrong one.
            if wild := sum(each.n_trimmed for each in files.values() if each.errors is each.whole_errors):
                cause = f" {counted(wild, 'row')} lie beyond the model's radius, too many for fit.trim."
            else:
                cause = baseline.moved_most(ratio.file) if baseline else ""
            self._note("error_ratio", ratio, cause)
        if not (baseline and baseline.files):
            return
        self._note("share_change", baseline.share_change())
        if baseline.has_features:
            self._note("feature_shift", baseline.feature_shift())
            self._note("feature_spread", baseline.feature_spread())

    def require_features(self, rows: Measured) -> None:
        if rows.features is None and (named := self.limits.keys() & {"feature_shift", "feature_spread"}):
            raise InputError(
                f"checks.{min(named)} takes sparse rows of at most {MOST_SPARSE_FEATURES:,} features. "
                "Leave it out."
            )

    def centers(self, drift: Mapping[str, Any] | None) -> None:
        if drift and self.figures.get("new_rows"):
            self._note("center_move", checks.center_move(drift))

    @property
    def resets_baseline(self) -> bool:
        failed = {name for name, finding in self.findings.items() if not finding.passed}
        return self.accepts and not (failed and failed <= _OF_THE_FEED)

    def _standing(self) -> dict[str, Finding]:
        """An alarm stands while its file and its limit do, even if later files would outweigh that one."""
        ready = self.intake.ready
        alarms = [(each["version"], Finding(**each["finding"])) for each in self.ledger.alarms]
        return {
            finding.check: finding
            for version, finding in alarms
            if finding.file in ready
            and ready[finding.file].version == version
            and self.limits.get(finding.check) == finding.limit
            and (finding.check not in self.findings or self.findings[finding.check].passed)
        }

    def verdict(self) -> None:
        """Raise unless all the checks so far have passed, or the night is accepted as it is."""
        self.findings |= self._standing()
        failed = [finding for finding in self.findings.values() if not finding.passed]
        if self.accepts or not failed:
            return
        ready = self.intake.ready
        of_files = [each for each in failed if each.check != "max_age"]
        self.ledger.alarms = [
            {"version": ready[each.file].version, "finding": asdict(each)}
            for each in of_files
            if each.file in ready
        ]
        lines = ["The night is rejected.", *(f"- {each.message}" for each in failed), self._ways_on(of_files)]
        raise RejectedError("\n".join(lines))

    def _ways_on(self, failed: Sequence[Finding]) -> str:
        stays = (
            "The earlier model and labels stay published."
            if self.ledger.published
            else "Nothing is published."
        )
        if not failed:
            return f"{stays} Check the feed."
        files = dict.fromkeys(name for each in failed for name in (each.file, *each.also_in) if name)
        flags = " ".join(f"--set-aside {shlex.quote(name)}" for name in files)
        ways = [f"{flags} to leave {'those' if len(files) > 1 else 'that'} out"] * bool(files)
        ways += ["--accept to publish the night as it is"]
        if len(self.ledger.nights) > 1 and any(each.check not in _OF_THE_FEED for each in failed):
            ways += ["--back-to NIGHT if an earlier night has spoiled the model or the baseline"]
        return f"{stays} Correct the input, or run once with {'; or with '.join(ways)}."

    def for_record(self) -> dict[str, Any]:
        return self.figures | {"checks": [asdict(finding) for finding in self.findings.values()]}
