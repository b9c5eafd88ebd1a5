"""Blocks, the sweep primitive, and starting or joining clusters.

In a sweep, the driver sends the centres. A kernel turns each block's rows and state into new state, which
stays on the worker or goes to Zarr, and a summary. The summaries are added in pairs, in block order.

- Kernels are pure, and chance comes from the seed and the block's number. So a task may run twice, anywhere.
- The cut into blocks (`layout`) depends on the data's shape and chunks, never on the workers. With the fixed
  order of adding, that makes the bits the same on any cluster.
- A task takes a run of 2^n blocks and adds up their summaries, reading the next block while it works on one.
  The runs depend on the workers, and change no bit.
- Short sweeps skip the scheduler (`stretches`). One task makes many, alone or as the *leader* of its *peers*,
  which hold the blocks. Centres go down a binomial tree of Dask's connections, and sums are added on the way
  up. After any failure, that stretch is run again as plain tasks.
- A subset, such as the sample or the working set, is swept like the input. It spills to Zarr like state.
- A stream's batches (`batches`) sum whole numbers, so they may be cut into tasks in any way.
- A table's encoding is applied as a block is made, and the feature map before a kernel sees it, by
  `block_cache`.
- Large arguments, such as thousands of centres, go to each worker once a sweep.
- State is a block's rows of P, or its labels and lists of near centres. The driver holds nothing of length L.
- `solvers.memory` counts each stage's arrays, and `memory` allots the rest: at most half a worker's limit,
  less 256 MiB. State stays in memory if two copies fit, and the rows if they fit beside it. Whatever does not
  is read from Zarr at each sweep. Large summaries go to the driver a few at a time.
- Requirements (`requirements`), such as seeing the input, are put to all workers before the first task. Each
  task also carries a short form, for a worker that joins later.
- Dask recomputes lost state from the last copy in Zarr. One is written at each checkpoint and at least every
  100 sweeps, so the scheduler forgets what came before. A run's tasks share one Dask span, `pkm`, whose
  finished task groups are dropped for the same reason.
"""
