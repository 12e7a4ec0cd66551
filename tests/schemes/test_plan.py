"""Plans against whole-number arithmetic, and the refusal of plans that cannot run."""

import math
from fractions import Fraction

import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from problems import paper_problem
from toys import PAPER, key, power

import mlsa_jax as mlsa

METHOD = PAPER["Robbins-Monro"]


def problem(**options):
    """Return a problem that is only ever planned, with the paper's rates unless others are given."""
    rates = {"refinement": 4, "alpha": 1, "beta": 1}
    return mlsa.Problem(lambda theta, key, level: 0.0, **(rates | options))


def exact_depth(n):
    """Return m_n = max(1, ceil(log2(n))), which holds where M**alpha = 4 and the bias is n**-2."""
    return max(1, (n - 1).bit_length())


def exact_counts(steps, unrounded):
    """Return the table of N_{n,k}, where `unrounded(n, k, m)` is the fraction whose ceiling that is."""
    table = []
    for n in range(1, steps + 1):
        m = exact_depth(n)
        used = [math.ceil(unrounded(n, k, m)) for k in range(1, m + 1)]
        table.append(used + [0] * (exact_depth(steps) - m))
    return table


@pytest.mark.parametrize(
    "beta, refinement, exact",
    [
        (1, 4, lambda n, k, m: Fraction(n**3, 8**k)),
        (0.5, 4, lambda n, k, m: Fraction(n**3 * m, 4**k)),
        (0.25, 16, lambda n, k, m: Fraction(n**3 * 2**m, 8**k)),
    ],
)
def test_counts_equal_whole_number_arithmetic(beta, refinement, exact):
    steps = 3000 if beta >= 0.5 else 1000
    counts = mlsa.plan(problem(beta=beta, refinement=refinement, alpha=2 / math.log2(refinement)), METHOD, steps).counts
    assert counts.dtype == np.int64
    assert counts.tolist() == exact_counts(steps, exact)


@pytest.mark.parametrize("steps, cost", [(3, 40), (8, 1264), (100, 25_890_376), (500, 15_707_751_192)])
def test_the_cost_of_the_papers_plan(steps, cost):
    assert mlsa.plan(paper_problem(), METHOD, steps).cost == cost


@given(st.floats(1.2, 9), st.floats(0.5, 2), st.floats(0.1, 1.5), st.floats(0.1, 10), st.floats(0.1, 10))
def test_every_step_meets_its_bias_and_noise(refinement, alpha, beta, noise_bound, bias_bound):
    method = mlsa.RobbinsMonro(power(1, -1), power(1, -1), power(1, -1.5))
    options = dict(refinement=refinement, alpha=alpha, beta=beta, noise_bound=noise_bound, bias_bound=bias_bound)
    counts = mlsa.plan(problem(**options), method, 20).counts
    n = np.arange(1.0, 21)
    m = (counts > 0).sum(axis=1)
    k = np.arange(1, counts.shape[1] + 1)
    rounding = 1 + 1e-9

    # Each step goes just deep enough for its bias.
    bias = bias_bound * refinement ** (-alpha * m)
    bias_of_one_level_less = bias_bound * refinement ** (-alpha * (m - 1))
    assert (bias <= n**-1.5 * rounding).all()
    assert ((m == 1) | (bias_of_one_level_less > n**-1.5)).all()

    # The levels' shares of its variance are a geometric series of m terms, none of which passes noise(n)**2.
    variance_of_a_draw = noise_bound**2 * refinement ** (-2 * beta * k)
    variance = (variance_of_a_draw / np.where(counts > 0, counts, np.inf)).sum(axis=1)
    series = np.minimum(m, 1 / (1 - refinement ** -abs(beta - 0.5) + 1e-12))
    assert (variance <= series * n**-2 * rounding).all()
    assert (np.diff(counts, axis=1) <= 0).all()


def test_a_finite_hierarchy_stops_at_its_last_level_and_costs_are_the_problems():
    plan = mlsa.plan(problem(max_level=2, cost=lambda k: [1, 7][k - 1]), METHOD, 8)
    assert plan.counts[-1].tolist() == [64, 8]
    assert plan.cost == plan.counts[:, 0].sum() + 7 * plan.counts[:, 1].sum()


def test_any_function_is_a_schedule_and_optax_counts_from_zero():
    def first_counts(noise):
        method = mlsa.RobbinsMonro(step_size=1, noise=noise, bias=1)
        return mlsa.plan(problem(beta=None, max_level=1), method, 3).counts.tolist()

    assert first_counts(lambda n: n**-0.5) == [[1], [2], [3]]
    assert first_counts(lambda n: 1 / math.sqrt(n)) == [[1], [2], [3]]
    assert first_counts(lambda n: [1, 2**-0.5, 3**-0.5][n - 1]) == [[1], [2], [3]]
    assert first_counts(optax.exponential_decay(1.0, 1, 0.5)) == [[1], [4], [16]]


def test_bounds_that_depend_on_theta_need_a_point():
    varying = problem(noise_bound=lambda theta: 2 * theta)
    assert mlsa.plan(varying, METHOD, 8, theta=1.0).counts[-1].tolist() == [256, 32, 4]
    with pytest.raises(ValueError, match="theta="):
        mlsa.plan(varying, METHOD, 8)


@pytest.mark.parametrize("steps", [10**5, 10**7, 10**12])
def test_a_plan_past_the_limits_is_refused_with_its_cost(steps, compilations):
    start = key(0)
    with compilations() as names, pytest.raises(ValueError, match=r"cost about \d"):
        mlsa.solve(paper_problem(), 0.1, METHOD, steps=steps, key=start)
    assert not names


@pytest.mark.parametrize(
    "method, condition",
    [
        (mlsa.RobbinsMonro(power(1, -0.5), power(1, -1.5), power(1, -2)), "1/n"),
        (mlsa.RobbinsMonro(power(1, -1), power(1, 0.5), power(1, -2)), "r > -1"),
        (mlsa.RobbinsMonro(power(1, -1), power(1, -1.5), power(1, -1)), "rho"),
        (mlsa.RobbinsMonro(power(1, -1), power(1, -0.5), power(1, -2)), r"b/\(alpha - b\)"),
        (mlsa.PolyakRuppert(power(1, -1), power(1, -1.5), power(1, -2), power(1, 2), 1), "0 < r1 < 1"),
        (mlsa.PolyakRuppert(power(1, -0.9), power(1, -1.5), power(1, -2), power(1, 1), 1), "r3 >= r/2"),
    ],
)
def test_a_broken_condition_is_named(method, condition):
    with pytest.warns(mlsa.MLSAWarning, match=condition):
        mlsa.init(problem(), 0.0, method, steps=2, key=key(0))
