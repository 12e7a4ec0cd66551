"""The feasible sets, their projections and their faces."""
