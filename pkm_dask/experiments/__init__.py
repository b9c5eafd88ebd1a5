"""The five experiments of the paper, on a folder of data sets.

A fit's time is first estimated from 300 iterations. A cell beyond `--cell-minutes` or `--exact-limit` is left
empty, with that time under `estimated_seconds`; no solver stands in for another. `iterations` takes sets up
to an L(K - 1) of 2,000, or a sixth of `--exact-limit`, and stops `agp` after 200,000 iterations. No run in
the docs reached that.
"""
