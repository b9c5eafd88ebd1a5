import math

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from pkm_dask.engine.layout import Layout, choose_block_rows


@given(st.lists(st.integers(1, 9), min_size=1, max_size=3), st.integers(1, 200))
def test_each_block_is_a_run_of_rows_and_a_chunk_of_the_grid(shape, block_rows):
    layout, rows = Layout(tuple(shape), block_rows), np.arange(math.prod(shape))
    assert layout.spans[-1][1] == len(rows)
    for region, (start, stop) in zip(layout.regions, layout.spans, strict=True):
        np.testing.assert_array_equal(rows.reshape(shape)[region].ravel(), rows[start:stop])
        assert stop - start <= block_rows
        assert all(part.start % chunk == 0 for part, chunk in zip(region, layout.chunks, strict=True))


@given(
    st.integers(1, 10**10),
    st.integers(1, 10**5),
    st.integers(1, 10**4),
    st.sampled_from([0, 4]),
    st.integers(1, 10**7),
)
def test_a_block_and_its_state_fit_a_small_worker(n_rows, n_features, n_clusters, soft_bytes, chunk_rows):
    rows = choose_block_rows(n_rows, n_features, 4, n_clusters, soft_bytes=soft_bytes, chunk_rows=chunk_rows)
    assert 0 < rows * (4 * n_features + soft_bytes * n_clusters) <= 2**27 + 2**19


def test_sets_the_size_of_epileptic_and_yale_are_split():
    assert choose_block_rows(11_500, 178, 8, 5, soft_bytes=8) <= 11_500 / 4
    assert choose_block_rows(2000, 600, 8, 10, soft_bytes=8) <= 2000 / 3
