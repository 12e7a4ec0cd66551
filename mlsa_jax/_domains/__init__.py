"""The feasible sets, their projections and their faces.

`sets` has the domains that users state, and `constraints` turns any of them into a `Projection` of flat vectors. There
is a class of projection for each kind of set: see `projections`, `blocks` and `polytopes`.
"""
