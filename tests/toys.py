"""Small problems that many tests share, so that they also share compiled code."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.stats

import mlsa_jax as mlsa

key = jax.random.key
power = mlsa.power


def line(theta, key, level, root, slope, noise):
    """f = slope * (root - theta). Level k has the mean -2**-k, if k > 1, and the deviation noise * 2**(1 - k)."""
    z = noise * jax.random.normal(key, dtype=theta.dtype)
    return slope * (root - theta) + 0.5 + z if level == 1 else (2 * z - 1) / 2**level


def classical(theta, key, level, root, slope, noise):
    return slope * (root - theta) + noise * jax.random.normal(key, dtype=theta.dtype)


def one_level(root=2.0, slope=1.0, noise=1.0, bounds=(-jnp.inf, jnp.inf)):
    return mlsa.Problem(classical, args=(root, slope, noise), max_level=1, domain=mlsa.Box(*bounds))


def three_levels(root=2.0, slope=1.0, noise=1.0, **options):
    """Its root is root + 1 / (8 * slope)."""
    return mlsa.Problem(line, args=(root, slope, noise), alpha=1, beta=1, max_level=3, **options)


def monro(step=1.0):
    return mlsa.RobbinsMonro(power(step, -1), power(0.25, -0.5), power(0.5, -1))


def ruppert(step=1.0):
    return mlsa.PolyakRuppert(power(step, -0.75), power(0.25, -0.5), power(0.5, -1), power(1, 1), pull=1.5)


# Section 5 of the paper. L = 3.3204088461 is the least vega on the domain.
PAPER = {
    "Robbins-Monro": mlsa.RobbinsMonro(power(2 / 3.3204088461, -1), power(1, -1.5), power(1, -2)),
    "Polyak-Ruppert": mlsa.PolyakRuppert(power(1, -0.9), power(1, -1.5), power(1, -2), power(1, 2), 5.6418958355),
}


HESTON = {"v0": 0.03, "kappa": 2.0, "v_bar": 0.05, "xi": 0.4, "rho": -0.7}
_VIX_STRIKES, _VIX_DATE, _VIX_WINDOW = np.array([0.0, 16, 20, 26]), 0.25, 30 / 365


def heston_vix():
    """A future and three calls, by nested simulation of the variance."""
    drift = lambda t, v, p, *_: p["kappa"] * (p["v_bar"] - v)
    diffusion = lambda t, v, p, *_: p["xi"] * jnp.sqrt(jnp.maximum(v, 1e-12))
    outer = mlsa.levels.sde(drift, diffusion, lambda v, p: v, x0=lambda p: p["v0"], times=_VIX_DATE, coarsest=8)
    inner = mlsa.levels.sde(
        drift, diffusion, lambda v, mean, p, y: mean, x0=lambda p, y: y, times=_VIX_WINDOW, track=mlsa.levels.mean()
    )
    calls = lambda mean, y, p: jnp.maximum(100 * jnp.sqrt(jnp.maximum(mean, 1e-8)) - _VIX_STRIKES, 0)
    return mlsa.Problem(mlsa.levels.nested(outer, inner, calls))


def heston_vix_exact(p):
    """VIX**2 is affine in the variance, whose law is noncentral chi-squared."""
    v0, kappa, v_bar, xi = (float(p[name]) for name in ("v0", "kappa", "v_bar", "xi"))
    unit, slope = xi**2 * -np.expm1(-kappa * _VIX_DATE) / (4 * kappa), -np.expm1(-kappa * _VIX_WINDOW) / kappa
    law = scipy.stats.ncx2(4 * kappa * v_bar / xi**2, v0 * np.exp(-kappa * _VIX_DATE) / unit, scale=unit)
    vix = lambda v: 100 * np.sqrt(v_bar + (v - v_bar) * slope / _VIX_WINDOW)
    return np.array([law.expect(lambda v, k=k: max(vix(v) - k, 0), lb=0, ub=1) for k in _VIX_STRIKES])
