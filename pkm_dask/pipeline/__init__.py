"""Pipeline files: running them, and writing what a scheduler needs to run them.

A firing (`runner`) takes the lock and lists the input (`intake`). Its night is then `full` or `incremental`,
and the latter serves ``update: predict`` too. Either is made in a folder of its own as the ledger's *pending*
run. New rows are measured (`comparing`) and judged (`judging`) before the fit, and the centres after it. Only
then is it published, by one write of the `ledger` (`publishing`).

Until that write, nothing that a reader or a later night relies on is changed. Whatever is stored earlier is
named after what it was made from, so a firing that is killed leaves only work that the next can use or
remove.
"""
