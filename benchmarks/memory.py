"""The memory that XLA assigns to every model and every notebook's problem, with a GPU's buckets, in MiB.

The code is compiled and not run. Each figure is temporaries, outputs and arguments together: of the pure call alone,
with its reverse-mode gradient, under a vmap of 200 keys, with the gradient under that vmap, and of the largest kernel
of a search to a tolerance. The exit status is 1 if any is over the limit.
"""

import argparse
import ast
import dataclasses
import functools
import json
import pathlib
import re
import sys
import traceback
import types
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from problems import START, paper_problem

import mlsa_jax as mlsa
from mlsa_jax import models
from mlsa_jax._hardware.hardware import Hardware
from mlsa_jax._jax.trees import is_float
from mlsa_jax._problem.layout import Layout
from mlsa_jax._sampling import buckets, compiling
from mlsa_jax._sampling.sampler import Sampler
from mlsa_jax._sampling.source import Source
from mlsa_jax._search.goals import DENSE

LIMIT, RUNS, STEPS = 4 * 2**30, 200, 500
COLUMNS = "alone", "grad", "vmap", "vmap grad", "search"
NOTEBOOKS = pathlib.Path(__file__).parents[1] / "notebooks"


class Case(NamedTuple):
    """The form is "solve", "estimator" or "minimize". The last is taken together with the estimator of its loss.

    An estimator has the counts of the method's last step. The gradient is in args, and for an estimator in theta too.
    """

    form: str
    problem: mlsa.Problem
    theta: Any
    method: Any
    steps: int = STEPS
    runs: int = RUNS

    @property
    def counts(self) -> np.ndarray:
        return mlsa.plan(self.problem, self.method, self.steps).counts[-1]


def _deep(form, problem, theta, levels):
    """On the paper's schedules, which end with over ten million points of level 1 a step, and here so many levels."""
    problem = dataclasses.replace(problem, alpha=problem.alpha or 1.0, beta=problem.beta or 1.0)
    bias = STEPS**2 * problem.refinement ** (problem.alpha * (0.5 - levels))
    return Case(form, problem, theta, mlsa.RobbinsMonro(mlsa.power(1, -1), mlsa.power(1, -1.5), mlsa.power(bias, -2)))


def _notebook(number, names):
    """A notebook at its "gpu" size, of which only the imports and the statements that define these names are run."""
    (path,), found = NOTEBOOKS.glob(f"{number}-*.ipynb"), {"SIZE": "gpu", "__name__": "notebook"}
    cells = json.loads(path.read_text(encoding="utf-8"))["cells"]
    code = "\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code")
    for node in ast.parse(re.sub(r"(?m)^( *)[%!]\w.*", r"\1pass", code)).body:  # less IPython's magics
        parts = [node, *(part for target in getattr(node, "targets", ()) for part in ast.walk(target))]
        defined = {getattr(part, "name", getattr(part, "id", None)) for part in parts}
        if isinstance(node, ast.Import | ast.ImportFrom) or defined & set(names.split()):
            exec(compile(ast.Module([node], []), path.name, "exec"), found)
    return types.SimpleNamespace(**found)


def _option(payoff, form="estimator", **terms):
    return _deep(form, models.black_scholes(payoff, spot=100.0, maturity=1.0, rate=0.05, **terms), 0.2, 8)


def _heston():
    maturities = np.repeat([0.1, 0.25, 0.5, 1.0, 2.0], [13, 12, 12, 12, 12])
    problem = models.heston_calls(100 + 3.0 * (np.arange(61) % 13 - 6), maturities, 100.0, 0.99)
    return _deep("estimator", problem, {"v0": 0.04, "kappa": 2.0, "v_bar": 0.04, "xi": 0.5, "rho": -0.5}, 7)


def _sabr():
    problem = models.sabr_calls(np.linspace(70, 130, 21), 1.0, 100.0, 0.99, beta=0.5)
    return _deep("estimator", problem, {"alpha": 0.2, "nu": 1.0, "rho": -0.5}, 8)


def _jumps():
    jumps = mlsa.levels.jumps(lambda rate: rate, lambda key, t, s, rate: s * jnp.expm1(0.1 * jax.random.normal(key)))
    drift, diffusion = lambda t, s, rate: 0.05 * s, lambda t, s, rate: 0.2 * s
    sampler = mlsa.levels.sde(drift, diffusion, lambda s, rate: s, x0=100.0, times=1.0, jumps=jumps)
    return _deep("estimator", mlsa.Problem(sampler), 1.0, 8)


def _vix():
    return _deep("estimator", models.path_dependent_vix([0, 20, 30], 0.1, 1.0), _notebook(7, "start").start, 5)


def _risk():
    drift, diffusion = lambda t, s, theta, vol: 0.05 * s, lambda t, s, theta, vol: vol * s
    loss = mlsa.levels.sde(drift, diffusion, lambda s, theta, vol: 100 - s, x0=100.0, times=1.0, scheme="milstein")
    return _deep("solve", models.value_at_risk(loss, args=(0.2,)), {"var": 25.0, "es": 30.0}, 9)


def _information():
    problem = models.information_gain(
        lambda key, noise: jax.random.normal(key),
        lambda key, w, time, noise: w * jnp.sin(time) + noise * jax.random.normal(key),
        lambda y, w, time, noise: -(((y - w * jnp.sin(time)) / noise) ** 2) / 2,
        args=(1.0,),
        domain=mlsa.Box(0.5, 2.5),
    )
    return _deep("minimize", problem, 1.0, 8)


def _averaged():
    """The notebook's Robbins-Monro run is the case "implied_volatility"."""
    book = _notebook(2, "LONG problem noise methods")
    return Case("solve", book.problem, START, book.methods["Polyak-Ruppert"], book.LONG)


def _regime(beta):
    book = _notebook(2, "STEPS Hierarchy method")
    problem = mlsa.Problem(book.hierarchy, args=(beta,), refinement=4, alpha=1, beta=beta)
    return Case("solve", problem, 0.0, book.method, 6 * book.STEPS)


def _single_level():
    problem = mlsa.Problem(_notebook(2, "finest_alone").finest_alone, args=(0.25, 5.0), max_level=1)
    return Case("solve", problem, 0.0, mlsa.RobbinsMonro(mlsa.power(1, -1), noise=2.0**-8, bias=1), 16)


def _fit():
    book = _notebook(3, "truth quotes terms exact contracts problem start")
    return _deep("estimator", book.problem, book.start, 8)


def _neural():
    book = _notebook(4, "STEPS drift loss problem network adam method")
    return Case("minimize", book.problem, book.network, book.method, book.STEPS)


def _diffrax():
    return _deep("solve", mlsa.Problem(_notebook(4, "sampler").sampler, args=(0.1,), domain=mlsa.Box(0, 1)), 0.1, 6)


def _nested():
    book = _notebook(5, "loss problem")
    return _deep("solve", book.problem, book.start, 9)


def _tuned():
    """Its vmap is the notebook's own. Tuning takes a few draws."""
    book = _notebook(6, "RUNS call tuned")
    return Case("solve", book.call(), book.tuned.theta0, book.tuned.method, book.tuned.steps, book.RUNS)


def _path_dependent():
    book = _notebook(7, "curves svi rows quotes start contracts problem")
    return _deep("estimator", book.problem, book.start, 6)


def cases() -> dict[str, Callable[[], Case]]:
    """Each is built when it is called."""
    return {
        "implied_volatility": lambda: _deep("solve", paper_problem(), START, 9),
        "black_scholes european": lambda: _option("european", strike=100.0),
        "black_scholes asian": lambda: _option("asian", strike=100.0),
        "black_scholes lookback": lambda: _option("lookback"),
        "black_scholes digital": lambda: _option("digital", "solve", strike=100.0),  # an estimator refuses its jump
        "black_scholes down_and_out": lambda: _option("down_and_out", strike=100.0, barrier=85.0),
        "heston_calls": _heston,
        "sabr_calls": _sabr,
        "jumps": _jumps,
        "path_dependent_vix": _vix,
        "value_at_risk": _risk,
        "nested_option_risk": lambda: _deep("solve", models.nested_option_risk(), {"var": 2.0, "es": 3.0}, 9),
        "information_gain": _information,
        "two_sensor_design": lambda: _deep("minimize", models.two_sensor_design(), 1.5, 8),
        "elliptic 1D": lambda: _deep("solve", models.elliptic(), 1.0, 8),
        "elliptic 2D": lambda: _deep("solve", models.elliptic(dimension=2), 1.0, 6),
        "quasi": lambda: _deep("solve", mlsa.levels.quasi(paper_problem()), START, 9),
        "notebook 1 Euler": lambda: _deep("solve", _notebook(1, "sampler problem").problem, 0.5, 9),
        "notebook 2 Polyak-Ruppert": _averaged,
        **{f"notebook 2 beta = {beta:g}": functools.partial(_regime, beta) for beta in (1.0, 0.5, 0.25)},
        "notebook 2 single level": _single_level,
        "notebook 3 Heston": _fit,
        "notebook 4 neural SDE": _neural,
        "notebook 4 diffrax": _diffrax,
        "notebook 5 risk": _nested,
        "notebook 5 design": lambda: _deep("minimize", _notebook(5, "gains design").design, 1.5, 8),
        "notebook 6 tuned, 2000 keys": _tuned,
        "notebook 7 path_dependent_calls": _path_dependent,
    }


def _bytes(compiled):
    found = compiled.memory_analysis()
    return found.temp_size_in_bytes + found.output_size_in_bytes + found.argument_size_in_bytes


def _pure(case, limit):
    """The call as a function of (numbers, key), which gives a scalar and the whole result; and those numbers."""
    (leaves, structure), counts = jax.tree.flatten((case.problem.args, case.theta)), case.counts

    def call(numbers, key):
        args, theta = structure.unflatten([numbers.get(i, leaf) for i, leaf in enumerate(leaves)])
        problem, solution, value = dataclasses.replace(case.problem, args=args), None, None
        if case.form != "estimator":
            solver = getattr(mlsa, case.form)
            solution = solver(problem, case.theta, case.method, steps=case.steps, key=key, memory_limit=limit)
        if case.form != "solve":
            value = mlsa.estimator(problem, counts, memory_limit=limit)(theta, key)
        results = jax.tree.leaves((value, None if solution is None else solution.theta))
        return sum(jnp.sum(each**2) for each in results if is_float(each)), (solution, value)

    return call, {i: jnp.asarray(leaf) for i, leaf in enumerate(leaves) if is_float(leaf) or type(leaf) is float}


def _search(case, limit):
    """Of the kernels of the levels, of their Jacobians, and of the moments of both."""
    layout, x = Layout.of(case.theta, "theta")
    sampler = Sampler(case.problem, layout, {"solve": "theta", "estimator": "any", "minimize": "scalar"}[case.form])
    sampler = sampler.descent() if case.form == "minimize" else sampler
    source, levels = Source(sampler, np.zeros(2, np.uint32), Hardware.of(None, limit)), range(1, len(case.counts) + 1)
    init = compiling.Compiled.__init__
    with mock.patch.object(compiling.Compiled, "__init__", autospec=True, side_effect=init) as spy:
        source.prepare(levels)
        source.prepare(levels, x.size if x.size <= DENSE else 1, not source.is_smooth(x, np.abs(x) + 0.1))
    return max(_bytes(call.args[0].entry.executable.result()) for call in spy.call_args_list)


def measure(case: Case, limit: float = LIMIT) -> dict[str, int]:
    """The bytes of each of the `COLUMNS`."""
    with mock.patch.object(buckets, "CPU", buckets.GPU), ThreadPoolExecutor(2) as pool:
        (call, numbers), key = _pure(case, limit), jax.random.key(0)
        both = call, jax.value_and_grad(call, has_aux=True)
        batches = [(jax.vmap(each, (None, 0)), jax.random.split(key, case.runs)) for each in both]
        forms = [*((each, key) for each in both), *batches]
        compiled = [pool.submit(jax.jit(each).lower(numbers, keys).compile) for each, keys in forms]
        search = _search(case, limit)
        return dict(zip(COLUMNS, [*(_bytes(each.result()) for each in compiled), search], strict=True))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("prefixes", nargs="*", help="of the names of the cases; by default all")
    parser.add_argument("--limit", type=float, default=LIMIT, help="the memory_limit, in bytes")
    options, every, failed = parser.parse_args(), cases(), False
    chosen = [[name for name in every if name.startswith(prefix)] for prefix in options.prefixes or [""]]
    if not all(chosen):
        parser.error(f"each prefix must start one of these: {'; '.join(every)}")
    print(f"{'case':<33}{'form':<10}{'levels':>6}" + "".join(f"{each:>11}" for each in COLUMNS))
    for name in dict.fromkeys(sum(chosen, [])):
        try:
            figures = measure(case := every[name](), options.limit).values()
        except Exception:  # the other cases are still worth having
            print(f"{name:<33}failed\n{traceback.format_exc()}", flush=True)
            failed = True
            continue
        row = f"{name:<33}{case.form:<10}{len(case.counts):>6}" + "".join(f"{n / 2**20:>11.1f}" for n in figures)
        failed |= (over := max(figures) > options.limit)
        print(row + "  over the limit" * over, flush=True)
        jax.clear_caches()
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
