"""Each hard problem ends as it should, with honest errors, for about the effort that `efforts.csv` records.

These are the tests that most constants of the search rest on; `benchmarks/ablation.py` says which. After a change that
is meant to alter the effort, `PYTHONPATH=tests python tests/search/test_hard_problems.py` records it again.
"""

import csv
import functools
import pathlib

import numpy as np
import pytest
from hard_problems import HARD, MEANS, rms

EFFORTS = pathlib.Path(__file__).with_name("efforts.csv")
SEEDS = 6
MOST_GROWTH = 1.5  # of the cost or the calls, over the record

# The root mean square of six standard normals exceeds 1.8 with the probability 0.35%, and 2 with 0.05%.
MOST_ERROR = 1.8
MOST_SCORE = 2.0

SLOW = set()


def outcomes(name):
    return [HARD[name].outcome(seed) for seed in range(SEEDS)]


def effort(runs):
    return np.mean([run.cost for run in runs]), np.mean([run.calls for run in runs])


@functools.cache
def recorded():
    with EFFORTS.open(encoding="utf-8", newline="") as file:
        return {row["problem"]: (float(row["cost"]), float(row["calls"])) for row in csv.DictReader(file)}


def tier(name):
    if name in SLOW:
        return [pytest.mark.slow]
    return [] if name in MEANS else [pytest.mark.extended]


@pytest.mark.parametrize("name", [pytest.param(name, marks=tier(name)) for name in HARD])
def test_a_hard_problem(name):
    runs = outcomes(name)
    assert [run.status for run in runs] == [HARD[name].status] * SEEDS
    assert rms([run.error for run in runs]) < MOST_ERROR
    assert rms([run.score for run in runs]) < MOST_SCORE
    np.testing.assert_array_less(effort(runs), MOST_GROWTH * np.array(recorded()[name]))


if __name__ == "__main__":
    rows = [[name, *(f"{each:.3g}" for each in effort(outcomes(name)))] for name in HARD]
    with EFFORTS.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows([["problem", "cost", "calls"], *rows])
