"""Another origin or unit for any parameter, output or arg changes answers, error bars and derivatives by rounding only.

Each problem is stated about 0 in units of 1, and a `Frame` moves it. The frame's numbers are args, so that each problem
compiles once. A step that follows from a bisection has four digits, so "rounding" is a hundredth of an error bar here.
Where draws jump, rounding moves a few of them across the jump, and it is a tenth.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.random import key, normal

import mlsa_jax as mlsa
from mlsa_jax._jax.versions import enable_x64

GRID = np.linspace(-2, 2, 9)
BUMP = 2 * np.exp(-((GRID - 0.2) ** 2) / 2) + np.array([0.3, -0.1, 0.3, -0.2, -0.2, -0.3, 0.1, 0.4, 0.3])


class Axis(NamedTuple):
    origin: np.ndarray
    unit: np.ndarray

    def out(self, plain):
        return self.origin + self.unit * plain

    def back(self, moved):
        return (moved - self.origin) / self.unit


class Frame(NamedTuple):
    theta: Axis
    arg: Axis
    output: Axis


def axes(size):
    """Units from 1e-8 to 1e8, and origins up to 1e4 units away."""

    def axis(exponents, shifts):
        unit = 10.0 ** np.array(exponents)
        return Axis(np.array(shifts) * unit, unit)

    def numbers(most):
        return st.lists(st.floats(-most, most), min_size=size, max_size=size)

    return st.builds(axis, numbers(8), numbers(1e4))


FRAMES = st.builds(Frame, axes(2), axes(1), axes(2))
PLAIN = Frame(*(Axis(np.zeros(size), np.ones(size)) for size in (2, 1, 2)))


def smooth_system(x, a, z):
    return jnp.stack([a - jnp.exp(x[0] / 2) - x[1] * (1 + z[0] / 4), jnp.tanh(x[0] - x[1]) + z[1]])


def two_quantiles(x, a, z):
    return jnp.stack([0.9 - (a * z[0] <= x[0]), 0.5 - (z[1] + x[0] <= x[1])])


def cosh_loss(x, a, z):
    kinked = jnp.where(x[1] > z[1], x[1] - z[1], 0.0)  # continuous, which only a look at the draws can show
    return jnp.cosh(x[0] - a - z[0] / 2) + (x[1] - x[0]) ** 2 + kinked**2


def bump(x, a, z):
    return x[0] * jnp.exp(-((GRID - x[1]) ** 2) / a) * (1 + z[0] / 10)


def sampler_of(draw, kind):
    """Return the sampler in a frame. Only a fit's or a mean's outputs can have another origin."""

    def sampler(theta, key, level, arg, frame):
        plain = draw(frame.theta.back(theta), frame.arg.back(arg)[0], normal(key, (2,), theta.dtype))
        if kind == "root":
            return frame.output.unit * plain
        return frame.output.origin[0] + frame.output.unit[0] * plain

    return sampler


SAMPLERS = {
    "root": sampler_of(smooth_system, "root"),
    "quantiles": sampler_of(two_quantiles, "root"),
    "minimum": sampler_of(cosh_loss, "mean"),
    "fit": sampler_of(bump, "mean"),
    "mean": sampler_of(two_quantiles, "mean"),
}


def problem_in(frame, name, arg):
    return mlsa.Problem(SAMPLERS[name], args=(arg, frame), max_level=1)


def fit_options(frame):
    origin, unit = frame.output.origin[0], frame.output.unit[0]
    return {"target": origin + unit * BUMP, "target_covariance": (0.2 * unit) ** 2}


def run(name, frame, arg):
    """Return the result, and the axis that its numbers are on."""
    start = frame.theta.out(np.array([1.0, 0.0]))
    tol = 0.01 * frame.theta.unit
    problem = problem_in(frame, name.split()[-1], arg)
    if name == "mean":
        axis = Axis(frame.output.origin[0], frame.output.unit[0])
        return mlsa.estimate(problem, start, tol=0.003 * axis.unit, key=key(0)), axis
    if name == "fit":
        return mlsa.calibrate(problem, theta0=start, tol=0.02, key=key(0), **fit_options(frame)), frame.theta
    if name == "minimum":
        return mlsa.minimize(problem, start, tol=tol, key=key(0)), frame.theta
    if name == "budget for a root":
        return mlsa.solve(problem, start, budget=1e6, key=key(0)), frame.theta
    if name in ("root", "quantiles"):
        return mlsa.solve(problem, start, tol=tol, key=key(0)), frame.theta

    fixed = problem_in(frame, name.split()[-1], frame.arg.out(2.0))
    if name == "tuned fit":
        options = fit_options(frame)
        tuned = mlsa.tune(fixed, start, tol=0.02, key=key(0), **options)
        fit = mlsa.calibrate(problem, options["target"], tuned.theta0, tuned.method, steps=tuned.steps, key=key(1))
        return fit, frame.theta
    tuned = mlsa.tune(fixed, start, tol=tol, key=key(0))
    return mlsa.solve(problem, tuned.theta0, tuned.method, steps=tuned.steps, key=key(1)), frame.theta


def seen_from_the_origin(name, frame):
    """Return the answer, its error bars and its derivative in the arg, as they are in the plain frame."""
    found = {}

    def answer(arg):
        result, found["axis"] = run(name, frame, arg)
        found["result"] = jax.lax.stop_gradient(result)
        return result.value if name == "mean" else result.theta

    with enable_x64():
        value, derivative = jax.jvp(answer, (jnp.asarray(frame.arg.out(2.0)),), (jnp.asarray(frame.arg.unit),))
        result, axis = found["result"], found["axis"]
        assert result.ok
        errors = [result.stderr, result.bias, *([result.inference.stderr] if "fit" in name else [])]
        return axis.back(np.asarray(value)), np.array(errors) / axis.unit, np.asarray(derivative) / axis.unit


@functools.cache
def plainly(name):
    return seen_from_the_origin(name, PLAIN)


NAMES = [
    "root",
    "quantiles",
    "minimum",
    "fit",
    "mean",
    "budget for a root",
    "tuned root",
    "tuned quantiles",
    "tuned fit",
]


@pytest.mark.quick_cases("quantiles", "fit")
@pytest.mark.parametrize("name", NAMES)
@settings(max_examples=4)
@given(frame=FRAMES.filter(lambda frame: frame.theta.origin.all()))
def test_a_shift_or_a_scaling_changes_only_rounding(name, frame):
    part = 0.1 if "quantiles" in name or name == "mean" else 0.01
    value, errors, derivative = seen_from_the_origin(name, frame)
    plain_value, plain_errors, plain_derivative = plainly(name)
    assert (np.abs(value - plain_value) <= part * plain_errors[0]).all()
    assert (np.abs(errors - plain_errors) <= part * plain_errors[0]).all()
    np.testing.assert_allclose(derivative, plain_derivative, rtol=part / 10, atol=part / 100)


@pytest.mark.quick_cases("near-quantiles", "far-fit")
@pytest.mark.parametrize("name", ["root", "quantiles", "minimum", "fit"])
@pytest.mark.parametrize("origin", [3e6, 2e9], ids=["near", "far"])
def test_floats_that_cannot_resolve_the_problem_end_with_precision(name, origin):
    frame = PLAIN._replace(theta=Axis(np.full(2, origin), np.ones(2)))
    with pytest.warns(mlsa.MLSAWarning, match="PRECISION"):
        result, _ = run(name, frame, frame.arg.out(2.0))
    assert result.status == mlsa.Status.PRECISION
