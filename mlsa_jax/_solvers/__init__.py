"""The entry points, their results and their derivatives."""
