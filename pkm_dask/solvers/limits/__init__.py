"""Limits on the clusters' sizes, and trimming. docs/reference/method.md derives both.

`bounds` says what is asked for, and a `rule` assigns rows by prices, with `quotas` for those that tie.
`pricing` finds the prices that meet the bounds from the `band` of rows near a boundary. The `descent`
alternates that with means and `cheap_steps`. The `search` tries `moves` of centres, which a `census` of the
clusters suggests. The `finish` makes the last prices exact, and the `model` keeps them. `method` puts these
in order. Where centres lie in far groups, `apportion` gives each group its share of them beforehand, and the
prices of such `islands` drift together.
"""
