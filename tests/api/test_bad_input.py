"""Mistakes in a call get an error that names the cause, before anything compiles."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from toys import classical, key, line, monro, one_level, power, three_levels

import mlsa_jax as mlsa

KEY, KEYS = key(0), jax.random.split(key(0), 3)


def solve(problem=None, start=1.0, method=monro(), **options):  # noqa: B008
    return mlsa.solve(problem or one_level(), start, method, **({"key": KEY, "steps": 5} | options))


def returning(value):
    return mlsa.Problem(lambda theta, key, level: value, max_level=1)


MISTAKES = {
    "empty": lambda: mlsa.Box(1, 0),
    "radius": lambda: mlsa.Ball(-1),
    "outside the domain": lambda: solve(one_level(bounds=(2, 3))),
    "theta0 is nan": lambda: solve(start=np.nan),
    "holds no numbers": lambda: solve(start="one"),
    "refinement must be a finite number above 1": lambda: mlsa.Problem(line, refinement=1),
    "alpha must be": lambda: mlsa.Problem(line, alpha=0),
    "need alpha and beta": lambda: solve(mlsa.Problem(line)),
    "args must be a tuple": lambda: mlsa.Problem(classical, args=1.0),
    "noise is 0.0 at n = 3": lambda: solve(method=mlsa.RobbinsMonro(power(1, -1), lambda n: 3.0 - n, 1)),
    "step_size is -1.0 at n = 4": lambda: solve(method=mlsa.RobbinsMonro(lambda n: 7.0 - 2 * n, 1, 1)),
    "must be positive, not -1": lambda: power(-1, 1),
    "pull must be": lambda: mlsa.PolyakRuppert(1, 1, 1, 1, 0),
    "use jax.vmap": lambda: solve(key=KEYS),
    "key must be a JAX random key": lambda: solve(key=0),
    "steps must be at least 1": lambda: solve(steps=0),
    "steps must be a whole number": lambda: solve(steps=2.5),
    "needs steps= or budget=": lambda: solve(steps=None),
    "tol cannot apply": lambda: solve(tol=0.1),
    "needs a method": lambda: solve(method=None),
    "Say when to stop": lambda: solve(method=None, steps=None),
    "tol must be positive": lambda: solve(method=None, steps=None, tol=-1),
    "does not fit": lambda: solve(method=None, steps=None, tol={"a": 1.0}),
    "does not pay for the first step": lambda: solve(budget=1),
    "goes in a method": lambda: solve(method=optax.sgd(1)),
    "Wrap a sampler": lambda: solve(classical),
    "devices must be": lambda: solve(devices=2),
    "resume must be": lambda: solve(resume=1.0),
    "derivative must be": lambda: solve(derivative="unrolled"),
    "needs level 3": lambda: solve(three_levels(), top_level=2),
    r"shape \(2,\), but it must be an array of shape \(\)": lambda: solve(returning(np.ones(2))),
    r"shape \(\), but it must be an array of shape \(2,\)": lambda: solve(returning(1.0), np.ones(2)),
    r"\['b'\].*must be.*\['a'\]": lambda: solve(returning({"b": 1.0}), {"a": 1.0}),
    "scalar loss": lambda: mlsa.minimize(returning(np.ones(2)), 1.0, tol=1, key=KEY),
    "counts must give": lambda: mlsa.estimator(one_level(), [0, 3]),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message, compilations):
    jax.random.key_data(KEY)
    with compilations() as names, pytest.raises((ValueError, TypeError), match=message):
        MISTAKES[message]()
    assert not [name for name in names if name in ("jit(scan)", "jit(appraise)", "jit(draw_level)")]


@pytest.mark.parametrize("transform", [jax.jit, jax.vmap])
def test_tol_under_jit_or_vmap_points_to_tune(transform):
    with pytest.raises(TypeError, match="tune"):
        transform(lambda root: mlsa.solve(one_level(root), 0.0, tol=0.1, key=KEY).theta)(
            jnp.ones(2) if transform is jax.vmap else 1.0
        )
