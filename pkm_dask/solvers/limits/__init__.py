"""Limits on the clusters' sizes, and trimming. docs/reference/method.md derives both.

`bounds` says what is asked for, and a `rule` assigns rows by prices. `pricing` finds the prices that meet the
bounds from the `band` of rows near a boundary. The `descent` alternates that with means, the `search` moves
centres between descents, and the `finish` makes the last prices exact.
"""
