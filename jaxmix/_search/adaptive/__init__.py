"""The default search. All the problems of a pool go through each round together.

A lineage is an independent start with all the runs that moves have made from it. The search is sure
of a maximum when several lineages have reached it.
"""
