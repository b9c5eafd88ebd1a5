"""Every route of the plan, as the fields that force it on a few rows."""

SAMPLED = {"start": "sample", "sample_rows": 300, "search_rows": 150}
STREAM = {"descent": "stream", "in_rounds": True, "n_batches": 4, "stream_turns": 16}
# The forced fields, the solver, and a phase that must tell of a step.
ROUTES = {
    "soft": ({}, "batched", "soft"),
    "multi-start": (SAMPLED | {"n_generations": 1, "search_budget": 1e6}, "batched", "search"),
    "span": (SAMPLED | {"search": "span", "n_generations": 1, "search_budget": 1e6}, "batched", "search"),
    "tree": (SAMPLED | {"search": "tree", "tree_rounds": 3}, "batched", "search"),
    "merges": (SAMPLED | {"search": "tree", "merge_split": True}, "batched", "vertex"),
    "all rows": ({"descent": "working-set", "in_rounds": True}, "batched", "confirm"),
    "some rows": ({"descent": "working-set", "in_rounds": True, "working_rows": 100}, "batched", "confirm"),
    "sample only": (SAMPLED | {"trusts_sample": True}, "batched", "vertex"),
    "stream": (SAMPLED | STREAM, "batched", "stream"),
    "deferred": ({"descent": "deferred"}, "fmsagp", "deferred"),
    "sampled fuzzy": (
        SAMPLED | {"search": "multi-start", "n_searches": 4, "sample_steps": 9},
        "fcm",
        "fuzzy",
    ),
}
