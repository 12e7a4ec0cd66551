"""Derivatives of results: the rules for jax.grad, and sensitivities with error bars."""
