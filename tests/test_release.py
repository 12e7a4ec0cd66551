"""What each release offered: its names, arguments, status codes and random streams. Add to these; never change them."""

import contextlib
import functools
import inspect
import json
import pathlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from toys import key, monro, one_level, ruppert, three_levels

import mlsa_jax as mlsa
from mlsa_jax import levels, models
from mlsa_jax.__main__ import main
from mlsa_jax._problem.editions import former_schemes

FIXTURES = pathlib.Path(__file__).parent / "fixtures"
RELEASES = {version: json.loads((FIXTURES / f"release-{version}.json").read_text()) for version in ("0.1", "0.2")}
P = inspect.Parameter


def released(kind):
    """The version and the name of each entry of this kind."""
    return [(version, name) for version, release in RELEASES.items() for name in release.get(kind, ())]


def parameters(text):
    return inspect.signature(eval(f"lambda {text}: None")).parameters


def breaks(old, new):
    """The ways in which a call that fits the parameters `old` could fail with `new`, or mean something else."""
    positional = lambda each: [p for p in each.values() if p.kind in (P.POSITIONAL_ONLY, P.POSITIONAL_OR_KEYWORD)]
    if [p.name for p in positional(new)][: len(positional(old))] != [p.name for p in positional(old)]:
        yield "the positional arguments changed"
    for name, was in old.items():
        now = new.get(name)
        if was.kind == P.VAR_KEYWORD:
            continue  # `test_the_further_options_are_taken` has these
        if now is None or now.kind not in (was.kind, P.POSITIONAL_OR_KEYWORD):
            yield f"{name} is gone"
        elif was.default is not P.empty and now.default != was.default:
            yield f"{name} has another default"
    for name, now in new.items():
        if name not in old and now.default is P.empty and now.kind not in (P.VAR_KEYWORD, P.VAR_POSITIONAL):
            yield f"{name} is new, and required"


@pytest.mark.parametrize("version, name", released("calls"))
def test_a_released_call_still_fits(version, name):
    *path, last = name.split(".")
    module = functools.reduce(getattr, path, mlsa)
    assert inspect.isclass(module) or last in module.__all__
    now = inspect.signature(getattr(module, last)).parameters
    assert not list(breaks(parameters(RELEASES[version]["calls"][name]), now))


@pytest.mark.parametrize("new", ["b, a=1", "a", "a, *, b=1", "a, b=2", "a, b=1, *, c", "a, b=1, /"])
def test_a_break_is_seen(new):
    assert list(breaks(parameters("a, b=1"), parameters(new)))
    assert not list(breaks(parameters("a, b=1"), parameters("a, b=1, c=2, *, d=3")))


@pytest.mark.parametrize("version", RELEASES)
def test_status_codes(version):
    codes = RELEASES[version]["statuses"]
    assert {name: int(mlsa.Status[name]) for name in codes} == codes
    assert issubclass(mlsa.MLSAWarning, UserWarning)


def test_the_further_options_are_taken_and_results_keep_their_attributes():
    problem, common = one_level(), {"tol": 0.1, "key": key(0)}
    options = common | {"budget": 1e9, "devices": None, "resume": None, "derivative": mlsa.Implicit()}
    options |= {"progress": False, "checkpoint": None, "checkpoint_every": 5.0, "top_level": 1}
    loss = mlsa.Problem(lambda theta, key, level: (theta - jax.random.normal(key)) ** 2, max_level=1)
    solution = mlsa.minimize(loss, 1.0, history=True, **options)
    fit = mlsa.calibrate(problem, 0.0, 1.0, target_covariance=1.0, history=True, **options)
    results = {
        "Problem": problem,
        "Solution": solution,
        "history": solution.history,
        "calibrate": fit,
        "inference": fit.inference,
        "sensitivity": mlsa.sensitivity(problem, fit, wrt="target", **common),
        "estimate": mlsa.estimate(problem, 1.0, **options),
        "tune": mlsa.tune(problem, 1.0, **common),
        "diagnose": mlsa.diagnose(problem, 1.0, key=key(0)),
        "plan": mlsa.plan(problem, monro(), 2),
        "init": mlsa.init(problem, 1.0, monro(), steps=2, key=key(0)),
    }
    assert isinstance(solution, mlsa.Solution)
    for version, name in released("attributes"):
        attributes = RELEASES[version]["attributes"][name].split()
        assert not [each for each in attributes if not hasattr(results[name], each)], name


@pytest.mark.parametrize("version, command", released("flags"))
def test_the_command_keeps_its_flags(version, command, capsys, monkeypatch):
    monkeypatch.setattr("sys.argv", ["mlsa_jax", command, "-h"])
    with pytest.raises(SystemExit):
        main()
    text = capsys.readouterr().out
    assert not [flag for flag in RELEASES[version]["flags"][command].split() if flag not in text]


def sde(payoff=lambda x, theta: x, **options):
    drift = lambda t, x, theta: jax.tree.map(lambda a: jnp.cos(t) - a, x)
    diffusion = lambda t, x, theta: jax.tree.map(lambda a: theta * jnp.sqrt(1 + a * a), x)
    return mlsa.Problem(levels.sde(drift, diffusion, payoff, **({"x0": 1.0, "times": 1.0} | options)))


seen = lambda x, tracked, theta: tracked
QUOTES = [90.0, 105.0], [0.25, 0.4], 100.0, 0.99
STREAMS = {
    "scalar": (sde(scheme="milstein", refinement=4), 0.3),
    "odd grid": (sde(refinement=3, times=(0.3, 1.0), coarsest=(1, 2)), 0.3),
    "system": (sde(x0=(1.0, 0.5), correlation=-0.5, coarsest=4), 0.3),
    "three motions": (sde(x0=np.ones(3), coarsest=3), 0.3),
    "many motions": (sde(x0=np.ones(9)), 0.3),
    "one extremum": (sde(seen, track=(levels.mean(), levels.maximum())), 0.3),
    "two bridges": (sde(seen, track=(levels.minimum(), levels.survival(above=0.7))), 0.3),
    "Heston": (models.heston_calls(*QUOTES), {"v0": 0.04, "kappa": 2.0, "v_bar": 0.05, "xi": 0.9, "rho": -0.6}),
    "SABR": (models.sabr_calls(QUOTES[0], 0.5, 100.0, 0.99, beta=0.5), {"alpha": 0.2, "nu": 1.0, "rho": -0.5}),
    "nested": (models.nested_option_risk(0.6), {"var": 0.1, "es": 1.0}),
    "quasi": (levels.quasi(sde(), points=16, levels=1), 0.3),
    "jumps": (sde(jumps=levels.jumps(2.0, lambda key, t, x, theta: theta * jax.random.normal(key))), 0.3),
    "joint": (mlsa.joint([sde(), three_levels()]), 0.3),
}


def draws_of(name):
    """A draw of the first level and of the third."""
    problem, theta = STREAMS[name]
    both = jax.jit(lambda theta, key: [problem.level(k)(theta, key) for k in (1, 3)])
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(both(theta, key(7)))])


def run_of(name):
    method = {
        "small steps": ruppert(),
        "large steps": mlsa.RobbinsMonro(mlsa.power(1, -1), mlsa.power(1e-3, -0.5), 0.1),
    }
    solution = mlsa.solve(three_levels(-0.125), 0.0, method[name], steps=3, key=key(7), history=True)
    return np.array([*solution.history.theta, solution.cost])


@pytest.mark.parametrize("version, name", released("draws"))
def test_a_builder_keeps_its_random_stream(version, name):
    """Heston's model keeps the scheme of 0.1 for the runs that were stored with it."""
    with former_schemes() if (version, name) == ("0.1", "Heston") else contextlib.nullcontext():
        np.testing.assert_allclose(draws_of(name), RELEASES[version]["draws"][name], rtol=1e-4, atol=3e-5)


@pytest.mark.parametrize("name", ["small steps", "large steps"])
def test_a_run_with_steps_keeps_its_random_stream(name):
    np.testing.assert_allclose(run_of(name), RELEASES["0.1"]["runs"][name], rtol=1e-5, atol=2e-7)
