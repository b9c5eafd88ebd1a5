"""Clustering a stream: rows are summarized as weighted points, and the centres are fitted to those.

Each cluster's new rows are cut into small groups, which stand as weighted means, with their scatter. A
summary has up to 192 points a cluster or 16,384 in all, fewer for wide rows. Files' summaries are merged four
at a time in a tree, and a fit sees about six summaries' worth of its nodes. It descends from the last
centres, and takes the search's if they clearly gain. Each cluster then gets the number with which it shares
most earlier rows.
"""
