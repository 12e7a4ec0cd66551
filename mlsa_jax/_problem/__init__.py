"""What a user states: the problem, its sampler's protocol, and the layouts, labels, checks and statuses they need."""
