"""The paper: problems, schedules, domains, plans, keys, the estimator, the schemes and their loop."""
