"""The time and the peak memory of large fits, each in a process of its own.

"covariance" fits a few parameters to many targets, with one variance and then with a full covariance matrix. The
matrix should add no more than three times the time of SciPy's Cholesky factorisation of it. "parameters" fits
tanh(A theta), with many parameters. The exit status is 1 if a fit does not end well.
"""

import argparse
import sys
import time
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from timing import fresh, machine, peak_megabytes

import mlsa_jax as mlsa

FEW_PARAMETERS = 4
TARGET_DEVIATION = 0.1
NEIGHBOURS_CORRELATION = 0.6
DRAW_DEVIATION = 0.1


class Measurement(NamedTuple):
    """What a call took, compiling included, and how it ended."""

    seconds: float
    cpu_seconds: float
    megabytes: float
    status: mlsa.Status | None


def measured(call):
    """Return the measurement of a call, which may give a fit."""
    started = time.perf_counter()
    cpu_started = time.process_time()
    result = call()
    return Measurement(
        seconds=time.perf_counter() - started,
        cpu_seconds=time.process_time() - cpu_started,
        megabytes=peak_megabytes(),
        status=getattr(result, "status", None),
    )


def linear(theta, key, level, design):
    """Return a noisy draw of design @ theta."""
    return design @ theta + DRAW_DEVIATION * jax.random.normal(key, (len(design),))


def saturating(theta, key, level, design):
    """Return a noisy draw of tanh(design @ theta)."""
    return jnp.tanh(design @ theta) + DRAW_DEVIATION * jax.random.normal(key, (len(design),))


def covariance_of(targets):
    """Return the covariance matrix of errors that follow an autoregression of order 1."""
    lags = np.arange(targets)
    # The floor keeps clear of subnormal numbers, whose slow arithmetic would swamp all else.
    correlations = np.maximum(NEIGHBOURS_CORRELATION**lags, 1e-3)
    return scipy.linalg.toeplitz(TARGET_DEVIATION**2 * correlations)


def cholesky(targets):
    """Measure SciPy's Cholesky factorisation of the covariance."""
    covariance = covariance_of(targets)
    return measured(lambda: scipy.linalg.cholesky(covariance, lower=True))


def many_targets(targets, is_full):
    """Measure a linear fit of a few parameters, with the full covariance or with one variance."""
    rng = np.random.default_rng(0)
    design = rng.normal(size=(targets, FEW_PARAMETERS))
    target = design.sum(axis=1) + TARGET_DEVIATION * rng.normal(size=targets)
    covariance = covariance_of(targets) if is_full else TARGET_DEVIATION**2
    problem = mlsa.Problem(linear, args=(design,), max_level=1)
    start = np.zeros(FEW_PARAMETERS)
    key = jax.random.key(0)
    return measured(lambda: mlsa.calibrate(problem, target, start, target_covariance=covariance, tol=0.05, key=key))


def many_parameters(parameters, targets):
    """Measure a fit of tanh(A theta)."""
    rng = np.random.default_rng(0)
    design = rng.normal(size=(targets, parameters)) / np.sqrt(parameters)
    target = np.tanh(design @ rng.normal(scale=0.5, size=parameters))
    problem = mlsa.Problem(saturating, args=(design,), max_level=1)
    start = np.zeros(parameters)
    key = jax.random.key(0)
    return measured(lambda: mlsa.calibrate(problem, target, start, tol=0.005, key=key))


def reported(name, function, *arguments):
    """Run one measurement in a process of its own, print its row of the table, and return it."""
    found = fresh(function, *arguments)
    status = "" if found.status is None else found.status
    print(f"{name:<40}{found.seconds:>9.1f}{found.cpu_seconds:>9.1f}{found.megabytes:>10.0f}  {status}", flush=True)
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["covariance", "parameters"], help="run one of the two cases")
    parser.add_argument("--targets", type=int, default=5000, help="of the first case")
    parser.add_argument("--parameters", type=int, default=1000, help="of the second case")
    parser.add_argument("--outputs", type=int, help="the targets of the second case; by default twice its parameters")
    options = parser.parse_args()

    print(fresh(machine))
    print(f"{'':<40}{'seconds':>9}{'of CPU':>9}{'peak MiB':>10}")
    fits = []
    if options.only != "parameters":
        targets = options.targets
        factorisation = reported(f"Cholesky factorisation, {targets} rows", cholesky, targets)
        variance = reported(f"{targets} targets, one variance", many_targets, targets, False)
        full = reported(f"{targets} targets, full covariance", many_targets, targets, True)
        factorisations = (full.seconds - variance.seconds) / factorisation.seconds
        copies = (full.megabytes - variance.megabytes) / (8 * targets**2 / 2**20)
        print(f"The matrix adds the time of {factorisations:.1f} factorisations and the memory of {copies:.1f} copies.")
        fits += [variance, full]
    if options.only != "covariance":
        outputs = options.outputs or 2 * options.parameters
        name = f"{options.parameters} parameters, {outputs} targets"
        fits.append(reported(name, many_parameters, options.parameters, outputs))
    return 0 if all(fit.status == mlsa.Status.OK for fit in fits) else 1


if __name__ == "__main__":
    sys.exit(main())
