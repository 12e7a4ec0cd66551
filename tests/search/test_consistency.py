"""Coarse halves that do not match the fine ones before them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from stand_in import StandIn, search
from toys import key

import mlsa_jax as mlsa
from mlsa_jax import Status, levels
from mlsa_jax._search.mean import consistency


def line(x, z, h):
    return 2 - x + h + z * (1 + h)


def shifted(gap, from_step=np.inf):
    """A coarse half that is too large by `gap` times its step, once that step is below `from_step`."""
    return lambda x, z, h: line(x, z, h) + gap * h * (h < from_step)


@pytest.mark.parametrize("goal", ["value", "root", "minimum", "fit"])
def test_a_gap_ends_a_search_for_any_goal(goal):
    run = search(StandIn(line, levels=12, coarse=shifted(0.4)), 0.0, 0.01, goal, target=[0.0])
    assert run.stop.status == Status.LEVELS_INCONSISTENT and run.stop.level in (2, 3)
    assert search(StandIn(line, levels=12), 0.0, 0.01, goal, target=[0.0]).stop.status == Status.OK


def test_a_gap_that_begins_deeper_is_found_there():
    run = search(StandIn(line, levels=12, coarse=shifted(4, from_step=0.2)), 0.0, 0.01)
    assert run.stop.status == Status.LEVELS_INCONSISTENT and run.stop.level >= 4


@pytest.mark.slow
@pytest.mark.parametrize("tols, least_share", [(20, 1.0), (10, 0.7)])
def test_a_gap_of_many_tolerances_is_found(tols, least_share):
    def is_found(tol, seed):
        coarse = lambda x, z, h: line(x, z, h) + tols * tol * (h == 0.5)
        run = search(StandIn(line, seed=seed, levels=12, coarse=coarse), 0.0, tol)
        return run.stop.status == Status.LEVELS_INCONSISTENT

    assert np.mean([is_found(tol, seed) for tol in (1e-2, 2e-3) for seed in range(40)]) >= least_share


def test_a_gap_in_one_output_of_many_is_named():
    coarse = lambda x, z, h: line(x, z, h) + h * (np.arange(20) == 7)
    run = search(StandIn(line, 20, levels=12, coarse=coarse), 0.0, 0.01, "value")
    assert run.stop.status == Status.LEVELS_INCONSISTENT and "in output 7" in run.stop.note


def test_a_run_that_uses_up_a_budget_keeps_enough_for_the_test():
    run = search(StandIn(line, levels=12, coarse=shifted(0.4)), 0.0, 0.0, budget=1e6)
    assert run.stop.status == Status.LEVELS_INCONSISTENT and run.draws.spent <= 1e6


@pytest.mark.parametrize("gap, status", [(1e-3, Status.OK), (0.1, Status.LEVELS_INCONSISTENT)])
def test_a_gap_that_no_noise_hides_counts_only_if_it_matters(gap, status):
    exact = lambda x, z, h: 2 - x + h + 0 * z
    source = StandIn(exact, levels=12, coarse=lambda x, z, h: exact(x, z, h) + gap * h)
    assert search(source, 0.0, 0.01, rarest=0.01).stop.status == status


def test_the_test_takes_its_share_and_nothing_without_halves():
    spent = lambda **options: search(StandIn(line, levels=12), 0.0, 0.005, **options).draws.spent
    assert spent() / spent(tests_consistency=False) == pytest.approx(1 + consistency.SHARE, abs=0.01)


SOUND = {
    "normal": line,
    "skewed": lambda x, z, h: np.exp(1.5 * z * (1 - h / 4)) / 8 - x,
    "rare": lambda x, z, h: 10.0 * (z + h > 3) - x,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SOUND)
def test_each_step_of_the_accusation_is_as_unlikely_as_its_derivation_allows(name, monkeypatch):
    """With every screening sent on to a round, the rates of both can be counted."""
    screen, suspicions, confirmations = consistency.Consistency._screen, [], []

    def counted(test, squared_tolerance):
        suspicions.append(screen(test, 0 * squared_tolerance) is not None)
        gap = consistency.Gap(2, 0, 1.0, 0.05)
        found = test._measure(gap, test._round_counts(gap, gap.stderr))
        confirmations.append(found.size / found.stderr)

    monkeypatch.setattr(consistency.Consistency, "_screen", counted)
    for seed in range(300):
        search(StandIn(SOUND[name], seed=seed, levels=12), 0.0, 0.05, "value", rarest=1e-3)
    either_way = max(np.mean(np.greater(confirmations, 2)), np.mean(np.less(confirmations, -2)))
    assert len(suspicions) >= 300 and np.mean(suspicions) < 2 * 0.05 and either_way < 2 * 0.023


def unlike_halves(speed, key, level):
    """An explicit fine half and an implicit coarse one."""
    steps = 2**level
    dw = jax.random.normal(key, (steps,)) / steps**0.5
    explicit = jnp.sum((1 - speed / steps) ** jnp.arange(steps)[::-1] * dw)
    implicit = jnp.sum((1 + 2 * speed / steps) ** -jnp.arange(1, steps // 2 + 1)[::-1] * (dw[::2] + dw[1::2]))
    return mlsa.Coupled(explicit**2, implicit**2 if level > 1 else None)


def test_unlike_halves_are_named_alone_and_beside_a_part_with_none():
    unlike, exact = mlsa.Problem(unlike_halves, max_level=2), mlsa.Problem(lambda t, key, level: t, max_level=1)
    for problem in unlike, mlsa.joint([unlike, exact]):
        with pytest.warns(mlsa.MLSAWarning, match="coarse half of level 2"):
            found = mlsa.estimate(problem, 1.0, tol=0.01, key=key(0))
        assert found.status == Status.LEVELS_INCONSISTENT and np.isnan(jax.tree.leaves(found.stderr)).all()


def ornstein_uhlenbeck(transition):
    step = lambda t, dt, x, change, _: change
    return mlsa.Problem(
        levels.sde(None, None, lambda x, _: x**2, x0=1.0, times=1.0, increment=step, transition=transition)
    )


def test_a_transition_that_is_not_exact_is_named():
    with pytest.warns(mlsa.MLSAWarning, match="transition must be exact"):
        found = mlsa.estimate(ornstein_uhlenbeck(lambda t, dt, x, dw, _: dw - x * dt), 1.0, tol=2e-3, key=key(0))
    assert found.status == Status.LEVELS_INCONSISTENT


@pytest.mark.slow
def test_an_exact_transition_passes():
    exact = lambda t, dt, x, dw, _: x * jnp.expm1(-dt) + dw * jnp.sqrt(-jnp.expm1(-2 * dt) / (2 * dt))
    found = mlsa.estimate(ornstein_uhlenbeck(exact), 1.0, tol=2e-3, key=key(0))
    assert found.ok and found.value == pytest.approx((1 + np.exp(-2)) / 2, abs=8e-3)
