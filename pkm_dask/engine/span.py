"""One Dask span for all of a run's tasks, so that the cluster's memory does not grow with the sweeps.

Left alone, Dask opens a span whenever the cluster has been idle, which is at every sweep, and the workers
keep metrics for each. The scheduler also keeps every task group that a span ever held.
"""

import asyncio
from contextlib import AbstractContextManager

import dask
from distributed import Client, Scheduler, span

_BATCHES_BETWEEN_TIDYING = 200


class RunSpan:
    """It nests in the caller's own span, if there is one."""

    def __init__(self) -> None:
        with span("pkm") as self._id:
            self._annotation = dask.get_annotations()["span"]
        self._n_batches = 0

    def holding_batch(self, client: Client) -> AbstractContextManager[object]:
        """Tasks submitted within it join the span."""
        self._n_batches += 1
        if self._n_batches % _BATCHES_BETWEEN_TIDYING == 0 and client.loop:
            # Nothing depends on it, so it is not waited for.
            asyncio.run_coroutine_threadsafe(self._tidy(client), client.loop.asyncio_loop)  # type: ignore[attr-defined]
        return dask.annotate(span=self._annotation)

    async def _tidy(self, client: Client) -> None:
        await client.run_on_scheduler(_forget_finished, self._id)


def _forget_finished(span_id: str, dask_scheduler: Scheduler) -> None:
    """Runs on the scheduler, which may have spans switched off."""
    spans = dask_scheduler.extensions.get("spans")
    if spans is None or (ours := spans.spans.get(span_id)) is None:
        return
    finished = (group for group in ours.groups if group.name not in dask_scheduler.task_groups)
    # The span reads its start and its end from its groups, so the first and the last stay.
    ours.groups.difference_update(sorted(finished, key=lambda group: group.stop)[1:-1])
    del ours.metadata["collections"][1:]
