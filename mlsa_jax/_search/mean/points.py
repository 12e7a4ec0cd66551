"""An estimate of f at a point, with its covariance as a few rows."""

import dataclasses

import numpy as np

from ..._problem.arrays import signs


@dataclasses.dataclass(frozen=True)
class Point:
    """An estimate of f at x."""

    x: np.ndarray
    value: np.ndarray
    errors: np.ndarray  # rows whose outer products add up to its covariance
    spread: np.ndarray  # each output's standard deviation in one draw of the first level


def sketch(rows: np.ndarray, most: int) -> np.ndarray:
    """Return at most so many rows, whose outer products have the same sum as those given.

    With no more columns than that, the sum is exact. Otherwise it is right in the mean over random signs.
    """
    if rows.shape[1] <= most:
        return np.asarray(np.linalg.qr(rows, mode="r"))
    if len(rows) <= most:
        return rows
    return signs(most, len(rows)) @ rows / np.sqrt(most)


def summary(tables: list[np.ndarray], most_rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the means of each level's table of draws, and at most so many rows for the covariance of their sum."""
    means = np.array([table.mean(axis=0) for table in tables])
    rows = [(table - table.mean(axis=0)) / np.sqrt(len(table) * max(len(table) - 1, 1)) for table in tables]
    return means, sketch(np.vstack(rows), most_rows)


def estimate_from(x: np.ndarray, tables: list[np.ndarray], most_rows: int) -> tuple[np.ndarray, Point]:
    """Return the means of each level's table of draws at x, and the estimate of f that they add up to."""
    means, errors = summary(tables, most_rows)
    return means, Point(x, value=means.sum(axis=0), errors=errors, spread=tables[0].std(axis=0))
