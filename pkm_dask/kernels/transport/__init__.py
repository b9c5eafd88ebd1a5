"""The assignment of rows to clusters of bounded size: a transportation problem.

N is the columns of P, which are the K clusters and then one for trimmed rows. G is the groups of rows that
have the same choices, and E the entries of all groups.
"""
