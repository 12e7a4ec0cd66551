"""Fits to targets: their arguments, joint problems, Gauss-Newton steps and inference."""
