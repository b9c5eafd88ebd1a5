import threading

import dask
import numpy as np

from pkm_dask.kernels.assign.nearest import nearest_centers
from pkm_dask.solvers.labelling import label_rows
from pkm_dask.solvers.model import Model
from tests.solvers.harness import sweeper_of


def test_threads_label_their_blocks_at_the_same_time(monkeypatch):
    meeting = threading.Barrier(2, timeout=20)

    def once_both_are_here(*arguments):
        meeting.wait()
        return nearest_centers(*arguments)

    monkeypatch.setattr("pkm_dask.solvers.model.nearest_centers", once_both_are_here)
    with dask.config.set(num_workers=2):
        assert label_rows(sweeper_of(np.eye(4), 2), Model(np.eye(4))).counts.tolist() == [1, 1, 1, 1]
