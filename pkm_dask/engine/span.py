"""One Dask span for all of a run's tasks, so that the cluster's memory does not grow with the sweeps.

Left alone, Dask opens a span whenever the cluster has been idle, which is at every sweep, and the workers
keep metrics for each. The scheduler also keeps every task group that a span ever held.
"""

from contextlib import AbstractContextManager
from typing import Any

import dask
from distributed import span


class RunSpan:
    """It nests in the caller's own span, if there is one."""

    def __init__(self) -> None:
        with span("pkm") as self.id:
            self._annotation = dask.get_annotations()["span"]

    def holding_new_tasks(self) -> AbstractContextManager[Any]:
        return dask.annotate(span=self._annotation)


def forget_finished(span_id: str, dask_scheduler: Any) -> None:
    """Runs on the scheduler, which may have spans switched off."""
    spans = dask_scheduler.extensions.get("spans")
    if spans is None or (ours := spans.spans.get(span_id)) is None:
        return
    finished = (group for group in ours.groups if group.name not in dask_scheduler.task_groups)
    # The span reads its start and its end from its groups, so the first and the last stay.
    ours.groups.difference_update(sorted(finished, key=lambda group: group.stop)[1:-1])
    del ours.metadata["collections"][1:]
