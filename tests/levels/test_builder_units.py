"""The builders' draws and their derivatives follow a change of unit or of origin, up to rounding.

Each sampler here is one model, written in standard coordinates. It gets a `Frame` as its arg, and hands the builder
that model in the frame's units. Its results are taken back to standard coordinates, where all frames must agree.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from mlsa_jax import Problem, levels

THETA = 0.4
DRAWS = 32


class Frame(NamedTuple):
    """The units and origins in which a model is stated."""

    state: float = 1.0
    time: float = 1.0
    payoff: float = 1.0
    theta: float = 1.0
    state_origin: float = 0.0
    theta_origin: float = 0.0

    def from_state(self, x):
        return (x - self.state_origin) / self.state

    def to_state(self, z):
        return self.state_origin + self.state * z

    def from_theta(self, theta):
        return (theta - self.theta_origin) / self.theta


def other_units():
    """Return frames with each unit very small or very large, alone and all together.

    Together they are less extreme, since reverse mode passes through numbers of the unit payoff * time / state**2.
    """
    names = ("state", "time", "payoff", "theta")
    alone = [Frame(**{name: unit}) for name in names for unit in (1e-9, 1e9)]
    return [*alone, Frame(1e-6, 1e6, 1e6, 1e-6), Frame(1e6, 1e-6, 1e-6, 1e6)]


def drift(t, x, theta, frame, *_):
    return frame.state / frame.time * (jnp.cos(t / frame.time) - frame.from_state(x))


def diffusion(t, x, theta, frame, *_):
    volatility = frame.from_theta(theta) * (2 + jnp.sin(frame.from_state(x)))
    return frame.state / jnp.sqrt(frame.time) * volatility


def final_state(x, theta, frame, *_):
    return frame.payoff * frame.from_state(x)


def equation(payoff=final_state, **changes):
    """Return an SDE with two output times, which move with theta."""
    settings = {
        "x0": lambda theta, frame: frame.to_state(0.0),
        "times": lambda theta, frame: frame.time * jnp.array([frame.from_theta(theta), 1.0]),
        "coarsest": (1, 1),
    }
    return levels.sde(drift, diffusion, payoff, **settings | changes)


def tracking(functional):
    """Return an SDE whose payoff is a functional that has the state's unit and origin."""
    return equation(lambda x, seen, theta, frame: final_state(seen, theta, frame), track=functional)


def surviving(**barrier):
    """Return an SDE whose payoff is the chance of staying clear of a barrier."""
    return equation(lambda x, alive, theta, frame: frame.payoff * alive, track=levels.survival(**barrier))


def barrier_at(multiple):
    """Return a barrier at this multiple of theta, in standard coordinates."""
    return lambda theta, frame: frame.to_state(multiple * frame.from_theta(theta))


def correlated_pair():
    """Return an SDE of two numbers, whose correlation is theta."""
    return equation(
        x0=lambda theta, frame: frame.to_state(jnp.zeros(2)),
        correlation=lambda theta, frame: frame.from_theta(theta),
        scheme="antithetic",
    )


def jumping():
    """Return an SDE that jumps at a rate that theta sets, by sizes that depend on the time and the state."""

    def rate(theta, frame):
        return 5 * frame.from_theta(theta) / frame.time

    def size(key, t, x, theta, frame):
        return frame.state * (jax.random.normal(key) - t / frame.time * frame.from_state(x))

    return equation(jumps=levels.jumps(rate, size))


def with_transitions():
    """Return a Brownian motion that is stepped by exact transitions."""

    def transition(t, dt, x, dw, theta, frame):
        return frame.state * frame.from_theta(theta) * dw / jnp.sqrt(frame.time)

    return equation(transition=transition, increment=lambda t, dt, x, change, theta, frame: change)


def nested(log):
    """Return a nested sampler whose positive inner samples have the state's unit."""

    def inner(z, y, theta, frame):
        exponent = frame.from_theta(theta) * (y + z)
        return exponent + jnp.log(frame.state) if log else frame.to_state(jnp.exp(exponent))

    def payoff(mean, y, theta, frame):
        standard = mean - jnp.log(frame.state) if log else frame.from_state(mean)
        return frame.payoff * jnp.sin(standard)

    return levels.nested(lambda z, *_: z, inner, payoff, coarsest=4, outer_normals=(), inner_normals=(), log=log)


def nested_equations():
    """Return a nested sampler that restarts an SDE from each of its output times."""
    outer = equation(lambda x, *_: x)
    inner = equation(x0=lambda theta, frame, y: y, times=lambda theta, frame, y: frame.time, coarsest=1)
    return levels.nested(outer, inner, lambda mean, y, theta, frame: jnp.abs(mean), coarsest=2)


SAMPLERS = {
    "euler": equation(),
    "milstein": equation(scheme="milstein"),
    "antithetic": correlated_pair(),
    "mean": tracking(levels.mean()),
    "minimum": tracking(levels.minimum()),
    "maximum": tracking(levels.maximum()),
    "above": surviving(above=barrier_at(-1)),
    "below": surviving(below=barrier_at(3)),
    "jumps": jumping(),
    "transition": with_transitions(),
    "quasi": levels.quasi(Problem(equation()), points=32).sampler,
    "nested": nested(log=False),
    "nested logarithms": nested(log=True),
    "nested equations": nested_equations(),
}


def in_standard_coordinates(sampler, dtype):
    """Return a function from a frame to draws of level 2, and their derivatives in theta by both modes of autodiff."""

    def measures(theta, seed, frame):
        def halves(theta):
            return jnp.stack(sampler(theta, jax.random.key(seed), 2, frame))

        values, forward = jax.jvp(halves, (theta,), (frame.theta,))
        reverse = frame.theta * jax.grad(lambda theta: halves(theta).sum())(theta)
        return values / frame.payoff, forward / frame.payoff, reverse / frame.payoff

    compiled = jax.jit(jax.vmap(measures, in_axes=(None, 0, None)))

    def measured(frame):
        theta = np.asarray(frame.theta_origin + frame.theta * THETA, dtype)
        return compiled(theta, np.arange(DRAWS), Frame(*np.array(frame, dtype)))

    return measured


@pytest.mark.quick_cases("float32-above")
@pytest.mark.parametrize("name", SAMPLERS)
def test_draws_and_derivatives_follow_the_frame(name, precision):
    """An origin that is 100 units away costs two digits."""
    measured = in_standard_coordinates(SAMPLERS[name], precision)
    expected = measured(Frame())
    rounding = 256 * np.finfo(precision).eps
    frames = dict.fromkeys(other_units(), rounding)
    frames[Frame(state_origin=100.0, theta_origin=-100.0)] = 100 * rounding
    for frame, tolerance in frames.items():
        for found, standard in zip(measured(frame), expected, strict=True):
            size = np.abs(standard).max()
            assert 0 < size < np.inf
            np.testing.assert_allclose(found, standard, rtol=0, atol=tolerance * size, err_msg=str(frame))


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_times_that_the_host_knows_give_the_same_grid_and_sobol_paths_in_any_unit(unit):
    def draw(frame):
        sampler = equation(times=frame.time * np.array([0.1, 0.3, 1.0]), coarsest=10)
        assert sampler.grid.steps == (1, 2, 7)
        blocks = levels.quasi(Problem(sampler), points=16).sampler
        return jax.jit(lambda key: blocks(THETA, key, 1, frame).fine)(jax.random.key(0))

    np.testing.assert_allclose(draw(Frame(time=unit)), draw(Frame()), atol=1e-5)


def test_a_path_that_stands_still_has_exact_functionals_and_finite_derivatives():
    """It has no variance, whether it lies clear of the barrier, on it or beyond it."""
    track = levels.survival(above=0.0), levels.maximum()
    sampler = levels.sde(
        lambda t, x, theta: 0 * x,
        lambda t, x, theta: 0 * x,
        lambda x, seen, theta: jnp.stack(seen),
        x0=lambda theta: theta,
        times=1.0,
        track=track,
    )

    def draw(start):
        values = sampler(start, jax.random.key(0), 1).fine
        return values, values

    starts = np.array([1e9, 1, 1e-9, 0, -1, np.nan], np.float32)
    derivatives, values = jax.jit(jax.vmap(jax.jacrev(draw, has_aux=True)))(starts)
    np.testing.assert_array_equal(values[:, 0], [1, 1, 1, 0, 0, np.nan])
    np.testing.assert_allclose(values[:, 1], starts, atol=1e-18)
    np.testing.assert_allclose(derivatives[:-1, 0], 0, atol=1e-20)
    assert np.isfinite(derivatives[:-1, 1]).all()
