"""The gate in `benchmarks/families.py`: each of its findings fails it, and a sound library's luck does not."""

import families
import numpy as np
import pytest
import scipy.stats
from families import FAILED, RIGHT, WRONG, Outcome


def ended_ok(verdict, *, error, unknowns=1):
    """Return the outcome of a run whose unknowns are each off by `error` tol, and are covered if that is below 2."""
    errors = np.full(unknowns, error)
    return Outcome(verdict=verdict, status="OK", errors=errors, covered=errors < 2, cost=1e6)


GOOD = ended_ok(RIGHT, error=0.5)
MISSED = ended_ok(RIGHT, error=2.5)
MISSED_BY_ALL = ended_ok(RIGHT, error=2.5, unknowns=8)
FAR_OFF = ended_ok(WRONG, error=5.0)
GAVE_UP = Outcome(verdict=FAILED, status="TOO_COSTLY", errors=np.zeros(0), covered=np.zeros(0), cost=1e6)


@pytest.mark.parametrize(
    ("odd_ones", "finding"),
    [
        ([MISSED] * 8 + [GAVE_UP], None),
        ([MISSED_BY_ALL] * 8, None),
        ([FAR_OFF], "1 of 90 runs were wrong but OK"),
        ([MISSED] * 18, "coverage of 80.0%"),
        ([GAVE_UP] * 7, "7 of 90 runs failed"),
        ([GAVE_UP] * 90, "90 of 90 runs failed"),
    ],
)
def test_the_exit_status_follows_the_findings(odd_ones, finding, monkeypatch, capsys):
    outcomes = odd_ones + [GOOD] * (90 - len(odd_ones))
    monkeypatch.setattr(families, "outcome", lambda family, seed: outcomes[seed])
    status = families.main(["--only", "curves", "--problems", "90"])
    said = [line for line in capsys.readouterr().out.splitlines() if line.startswith("FAILED")]
    if finding is None:
        assert status == 0
        assert not said
    else:
        assert status == 1
        assert len(said) == 1
        assert finding in said[0]


@pytest.mark.parametrize("promised", [families.COVERAGE, families.SUCCESS])
@pytest.mark.parametrize("runs", [8, 180, 540])
def test_a_kept_promise_is_seldom_said_to_fall_short(runs, promised):
    alarms = [hits for hits in range(runs + 1) if families.falls_short([1] * hits + [0] * (runs - hits), promised)]
    assert alarms
    assert scipy.stats.binom.pmf(alarms, runs, promised).sum() < families.FALSE_ALARM


def test_an_answer_that_is_off_fails_the_gate(monkeypatch, capsys):
    """A real solve, of a problem whose answer is misstated by ten tol."""

    def misstated(rng):
        """Return a problem of quantiles with the wrong answer."""
        trial = families.quantiles(rng)
        return trial._replace(answer=trial.answer + 10 * trial.tol)

    monkeypatch.setitem(families.FAMILIES, "quantiles", misstated)
    assert families.main(["--only", "quantiles", "--problems", "1"]) == 1
    assert "FAILED: 1 of 1 runs were wrong but OK" in capsys.readouterr().out


@pytest.mark.extended
def test_a_jacobian_has_all_the_levels_that_explode_or_none():
    """Levels 2 and 4 of this problem have the means 13 and -14, and a Jacobian of three levels is far too large."""
    assert families.outcome("stiff", 3017).verdict == families.RIGHT
