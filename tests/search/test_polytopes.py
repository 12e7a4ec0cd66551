"""Linear and quadratic programs with noise, against SciPy, and polytopes that are thinner than they are written."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.stats
from stand_in import StandIn, search
from toys import key

import mlsa_jax as mlsa
from mlsa_jax import Status
from mlsa_jax._domains.constraints import flat_projection
from mlsa_jax._problem.layout import Layout

TOL = 5e-3
NOISE = 0.1


class Rounded(StandIn):
    """A stand-in whose draws and slopes have the precision of its `dtype`."""

    def sample(self, *arguments):
        return [table.astype(self.dtype).astype(float) for table in super().sample(*arguments)]

    def changes(self, *arguments):
        return super().changes(*arguments).astype(self.dtype).astype(float)


def searched(f, domain, start, tol, dtype=np.float32, seed=0, goal="minimum", outputs=None, target=None, **traits):
    """Return a whole search of `f(x, z)` on a public domain."""
    layout = dataclasses.replace(Layout.of(start, "theta")[0], dtype=np.dtype(dtype))
    traits |= {"domain": flat_projection(domain, layout), "dtype": layout.dtype}
    source = Rounded(lambda x, z, h: f(x, z), outputs or len(start), seed, **traits)
    return search(source, np.asarray(start, dtype), tol, goal, target, rarest=1e-3)


class Program(NamedTuple):
    """The least of x . hessian x / 2 + cost . x, where A x <= b and A_eq x = b_eq."""

    hessian: np.ndarray
    cost: np.ndarray
    A: np.ndarray
    b: np.ndarray
    A_eq: np.ndarray
    b_eq: np.ndarray
    inside: np.ndarray

    def by_scipy(self):
        if not self.hessian.any():
            return scipy.optimize.linprog(self.cost, self.A, self.b, self.A_eq, self.b_eq, (None, None)).x
        rows = [scipy.optimize.LinearConstraint(self.A, ub=self.b)]
        if len(self.b_eq):
            rows.append(scipy.optimize.LinearConstraint(self.A_eq, self.b_eq, self.b_eq))
        found = scipy.optimize.minimize(
            lambda x: x @ self.hessian @ x / 2 + self.cost @ x,
            self.inside,
            jac=lambda x: self.hessian @ x + self.cost,
            method="SLSQP",
            constraints=rows,
            options={"ftol": 1e-13, "maxiter": 500},
        )
        return found.x


def random_program(rng, kind):
    """Return a program of this kind, whose rows through the optimum may be more than a vertex needs.

    A "linear" one has a vertex as its optimum. A "quadratic" one is strictly convex, and some of its tight rows may
    have no multiplier. A "semidefinite" one is curved only along the face that holds it, and a "flat" one not at all.
    """
    size = rng.integers(2, 7)
    A_eq = rng.normal(size=(rng.integers(min(size - 1, 3)), size))
    along = scipy.linalg.null_space(A_eq) if len(A_eq) else np.eye(size)
    freedom = along.shape[1]
    optimum = rng.uniform(-1, 1, size) * (rng.random(size) < 0.7)
    inward = along @ rng.normal(size=freedom)
    inward /= np.linalg.norm(inward)

    pressed = {"linear": freedom, "flat": rng.integers(1, freedom)}.get(kind, rng.integers(1, freedom + 1))
    while True:
        tight = rng.normal(size=(pressed, size))
        is_bound = rng.random(pressed) < 0.4
        tight[is_bound] = np.eye(size)[rng.permutation(size)[: is_bound.sum()]]
        tight *= -np.sign(tight @ inward)[:, None] / np.linalg.norm(tight, axis=1, keepdims=True)
        if np.linalg.svd(tight @ along, compute_uv=False).min() > 0.1:
            break
    face = scipy.linalg.null_space(np.vstack([A_eq, tight]))
    idle = rng.normal(size=(rng.integers(4), size))
    if kind == "flat":  # the optimal face keeps an edge
        idle -= np.outer(idle @ face[:, 0], face[:, 0])
    idle *= -np.sign(idle @ inward)[:, None]
    loose = np.vstack([np.eye(size), -np.eye(size), rng.normal(size=(3, size))])
    room = np.linalg.norm(loose, axis=1) * rng.uniform(0.6, 2, len(loose))
    A = np.vstack([tight, idle, loose])
    b = A @ optimum + np.append(np.zeros(len(tight) + len(idle)), room)

    axes = {"linear": np.zeros((size, 0)), "quadratic": np.eye(size), "semidefinite": face, "flat": face[:, 1:]}[kind]
    axes = axes @ (np.eye(axes.shape[1]) + 0.15 * rng.normal(size=(axes.shape[1],) * 2))
    hessian = axes @ axes.T
    force = rng.uniform(0.3, 1, pressed) @ tight + rng.normal(size=len(A_eq)) @ A_eq
    return Program(hessian, -force - hessian @ optimum, A, b, A_eq, A_eq @ optimum, optimum + 0.5 * inward)


def disguised(rng, program, unit):
    """Return its polytope for unit * x, with repeated and redundant rows of any size, and equations as row pairs."""
    rows = np.column_stack([program.A / unit, program.b])
    equations = np.column_stack([program.A_eq / unit, program.b_eq])
    repeated = rows[rng.integers(3, size=rng.integers(3))]
    redundant = rng.random((rng.integers(2), 2)) @ rows[:2]
    is_pair = rng.random(len(equations)) < 0.5
    rows = rng.permutation(np.vstack([rows, repeated, redundant, equations[is_pair], -equations[is_pair]]))
    dependent = rng.normal(size=(rng.integers(2) * np.any(~is_pair), np.sum(~is_pair))) @ equations[~is_pair]
    equations = np.vstack([equations[~is_pair], dependent])
    rows, equations = (each * 10 ** rng.uniform(-6, 6, (len(each), 1)) for each in (rows, equations))
    return mlsa.Polytope(rows[:, :-1], rows[:, -1], equations[:, :-1], equations[:, -1])


class Outcome(NamedTuple):
    """Of one search, in the program's own units."""

    status: Status
    miss: np.ndarray
    stderr: np.ndarray
    bias: np.ndarray


def solved(seed, kind, noise=NOISE):
    """Return how a random program ends. Half are in float32, and half have components of very different units."""
    rng = np.random.default_rng(seed)
    program = random_program(rng, kind)
    size = len(program.cost)
    unit = 10 ** (rng.uniform(-4, 4, size) * rng.integers(2))
    loss_unit = 10 ** rng.uniform(-4, 4)
    dtype = [np.float32, np.float64][rng.integers(2)]

    def f(x, z):
        gradient = (x / unit) @ program.hessian * (1 + noise * z[:, -1:]) + program.cost + noise * z[:, :-1]
        return -loss_unit * gradient / unit

    run = searched(f, disguised(rng, program, unit), program.inside * unit, TOL * unit, dtype, seed, normals=size + 1)
    answer = run.answer
    if answer is None:
        return Outcome(run.stop.status, *np.full((3, size), np.nan))
    miss = np.abs(answer.x / unit - program.by_scipy())
    return Outcome(run.stop.status, miss, answer.theta_stderr / unit, answer.theta_bias / unit)


KINDS = ["linear", "quadratic", "linear", "semidefinite"]


@pytest.mark.quick_cases("0")
@pytest.mark.parametrize("first", range(0, 200, 25))
def test_random_programs_end_where_scipy_does(first):
    outcomes = {seed: solved(seed, KINDS[seed % 4]) for seed in range(first, first + 25)}
    assert {seed: each.status for seed, each in outcomes.items() if each.status != Status.OK} == {}
    assert {seed: each.miss.max() for seed, each in outcomes.items() if not each.miss.max() < 4 * TOL} == {}
    beyond_bars = [(each.miss > 3 * each.stderr + each.bias + 1e-5).any() for each in outcomes.values()]
    assert sum(beyond_bars) <= 2


@pytest.mark.quick_cases("0", "1", "2")
@pytest.mark.parametrize("seed", range(20))
def test_an_edge_of_equally_good_points_is_not_ok(seed):
    assert solved(seed, "flat").status in (Status.SINGULAR, Status.BUDGET_SPENT)


def towards(point):
    """Return minus the gradient of half the squared distance to a point, with noise."""
    return lambda x, z: np.asarray(point) - x + NOISE * z


ONLY = np.array([0.25, 0.5])
POINTS = {
    "equations": mlsa.Polytope(None, None, np.eye(2), ONLY),
    "opposite rows": mlsa.Polytope([[1, 0], [-1, 0], [0, 1], [0, -1]], [0.25, -0.25, 0.5, -0.5]),
    "a pinched triangle": mlsa.Polytope([[-1, 0], [0, -1], [1, 1]], [-0.25, -0.5, 0.75]),
    "bounds and a sum": mlsa.Polytope(np.eye(2), ONLY, np.ones(2), 0.75),
    "equal bounds": mlsa.Box(ONLY, ONLY),
}


@pytest.mark.parametrize("goal", ["minimum", "root", "fit"])
@pytest.mark.parametrize("name", POINTS)
def test_a_set_of_one_point_is_its_own_answer(name, goal):
    run = searched(towards([1, 1]), POINTS[name], ONLY, TOL, goal=goal, target=[0, 0], normals=2)
    assert run.stop.status == Status.OK
    np.testing.assert_allclose(run.answer.x, ONLY, atol=1e-6)
    np.testing.assert_allclose(run.answer.theta_stderr, 0, atol=1e-6)


LONG_ONLY = [mlsa.Simplex(), mlsa.Polytope(-np.eye(4), np.zeros(4), np.ones(4), 1.0)]


@pytest.mark.parametrize("domain", LONG_ONLY)
def test_a_component_that_only_noise_put_on_a_face_keeps_its_error_bar(domain):
    """Three components are free to share a total, so each has 2/3 of the variance of the mean force."""
    loss = towards([0.6, 0.4, 0, -1])
    answers = (searched(loss, domain, np.full(4, 0.25), TOL, normals=4, seed=seed).answer for seed in range(20))
    answer = next(each for each in answers if each.x[2] == 0)  # as half of them are
    assert answer.x[3] == 0
    stderr = NOISE * np.sqrt(2 / 3 / answer.pool.count[0])
    np.testing.assert_allclose(answer.theta_stderr, [stderr, stderr, stderr, 0], rtol=0.1)


@pytest.mark.parametrize("domain", LONG_ONLY)
@pytest.mark.parametrize("risk_aversion", [0.0, 1.0])
def test_a_long_only_portfolio_needs_no_curvature_off_its_face(domain, risk_aversion):
    """One factor drives all four assets, so the covariance has rank one, and the best mix holds one or two."""
    means, loadings = np.array([0.2, 0.6, 0.1, 1.0]), np.array([1.0, 0.2, 0.5, 1.2])
    gains = lambda x, z: means + NOISE * z - risk_aversion * np.outer(x @ loadings, loadings)
    run = searched(gains, domain, np.full(4, 0.25), TOL, normals=4)
    assert run.stop.status == Status.OK
    np.testing.assert_allclose(run.answer.x, [0, 0.8, 0, 0.2] if risk_aversion else [0, 0, 0, 1], atol=4 * TOL)


@pytest.mark.quick_cases("a pinched triangle")
@pytest.mark.parametrize("name", POINTS)
def test_minimize_returns_the_one_point_that_is_allowed(name):
    loss = lambda theta, key, level: jnp.sum((theta - jax.random.normal(key, (2,))) ** 2)
    found = mlsa.minimize(mlsa.Problem(loss, max_level=1, domain=POINTS[name]), ONLY, tol=TOL, key=key(0))
    assert found.ok
    np.testing.assert_allclose([found.theta, found.stderr], [ONLY, [0, 0]], atol=1e-6)


@pytest.mark.extended
@pytest.mark.parametrize("seed", range(8))
def test_minimize_agrees_with_scipy(seed):
    rng = np.random.default_rng(seed)
    program = random_program(rng, KINDS[seed % 4])

    def loss(x, key, level):
        return x @ program.hessian @ x / 2 + (program.cost + NOISE * jax.random.normal(key, x.shape)) @ x

    problem = mlsa.Problem(loss, max_level=1, domain=disguised(rng, program, 1.0))
    found = mlsa.minimize(problem, program.inside, tol=TOL, key=key(seed))
    assert found.ok
    np.testing.assert_allclose(found.theta, program.by_scipy(), atol=4 * TOL)


@pytest.mark.slow
@pytest.mark.parametrize("seed, run", [(4, 10), (12, 12)])
def test_the_least_shortfall_of_twenty_assets_on_three_factors(seed, run):
    """Any four assets have a mix with no curvature, so the bounds of seventeen must be seen to hold."""
    rng = np.random.default_rng(seed)
    means, loadings = rng.normal(0.05, 0.02, 20), rng.normal(0, 0.1, (20, 3))
    loadings[:, 0] = rng.uniform(0.1, 0.3, 20)

    def shortfall(theta, key, level, means, loadings):
        loss = -theta["weights"] @ (means + loadings @ jax.random.normal(key, (3,)))
        return theta["var"] + jnp.maximum(loss - theta["var"], 0) / 0.05

    domain = {"var": None, "weights": mlsa.Simplex()}
    problem = mlsa.Problem(shortfall, args=(means, loadings), max_level=1, domain=domain)
    found = mlsa.minimize(problem, {"var": 0.0, "weights": np.full(20, 0.05)}, tol=0.01, key=key(run))

    tail_mean = scipy.stats.norm.pdf(scipy.stats.norm.ppf(0.95)) / 0.05
    best = scipy.optimize.minimize(
        lambda weights: tail_mean * np.linalg.norm(weights @ loadings) - weights @ means,
        np.full(20, 0.05),
        bounds=[(0, 1)] * 20,
        constraints=scipy.optimize.LinearConstraint(np.ones(20), 1, 1),
        tol=1e-12,
    )
    assert found.ok
    np.testing.assert_allclose(found.theta["weights"], best.x, atol=0.04)
