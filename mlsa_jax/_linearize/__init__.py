"""The linear model of f at a point: differences, Jacobians, and Newton's step within the domain."""
