"""The algorithms, as sequences of sweeps.

1. The driver, `fit`, serves the command, pipelines and estimators. A *candidate* is settings and perhaps
   starting centres, so `n_init` and a range of k are both lists of them. A *rule* picks one.
2. The `plan` follows from the settings and the data's shape: the start, the search, the descent, sample sizes
   and budgets. Every threshold between routes is there or in `effort`.
3. The `survey` sweeps the mapped rows: it checks every value, takes the moments and draws the sample. Its
   counts refine the plan.
4. Phases do the work, in the order that `methods` gives. A phase is immutable and holds all that its next
   `step` depends on, so a checkpoint is simply one written down. Only `core.geometry` knows whether centres
   lie on the sphere.
5. The last sweep labels every row with the `Model`, which is the centres and the map, into a *sink*. `run`
   goes back to the phases if that shows poor centres or a lost cluster.
6. Publishing is a step of its own (`jobs.fit.staged_fit`), so a pipeline can look at a result first.
"""
