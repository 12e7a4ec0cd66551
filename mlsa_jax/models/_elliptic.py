"""An elliptic equation with a log-normal coefficient, whose levels are meshes."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._problem import checks
from .._problem.problem import Coupled, Problem
from ._columns import one_number

_HIGHEST = jax.lax.Precision.HIGHEST
_ITERATIONS = 200


def _along_axes(matrices: list[np.ndarray], values: jax.Array) -> jax.Array:
    """Each axis of `values` multiplied by its own matrix."""
    for matrix in matrices:
        values = jnp.tensordot(values, matrix.astype(values.dtype), (0, 1), precision=_HIGHEST)
    return values


def _amplitudes(z: jax.Array, setting: dict[str, Any]) -> jax.Array:
    """The field's terms in the cosine basis. Their variances follow Matérn's spectrum of smoothness 3/2."""
    squares = (np.indices(z.shape) ** 2).sum(axis=0).astype(z.dtype)
    spectrum = (3 + (math.pi * setting["length"]) ** 2 * squares) ** -(1.5 + z.ndim / 2)
    return setting["sigma"] * jnp.sqrt(spectrum / spectrum.sum()) * z


def _coefficient(amplitudes: jax.Array, slope: Any, *axes: np.ndarray) -> jax.Array:
    """a on a grid, given its points along each axis."""
    modes = np.arange(len(amplitudes))
    cosines = [np.where(modes > 0, math.sqrt(2), 1) * np.cos(math.pi * np.outer(points, modes)) for points in axes]
    first = np.meshgrid(*axes, indexing="ij")[0].astype(amplitudes.dtype)
    return (1 + slope * first) * jnp.exp(_along_axes(cosines, amplitudes))


def _centre_of_interval(amplitudes: jax.Array, slope: Any, cells: int) -> jax.Array:
    """The three-point scheme's u(1/2) for a unit source. Its flux is a constant minus x, so sums solve it."""
    x = (np.arange(cells) + 0.5) / cells
    resistance = 1 / _coefficient(amplitudes, slope, x)
    x = x.astype(resistance.dtype)
    flux = jnp.sum(x * resistance) / jnp.sum(resistance) - x
    return jnp.sum((flux * resistance)[: cells // 2]) / cells


def _centre_of_square(amplitudes: jax.Array, slope: Any, cells: int) -> jax.Array:
    """The five-point scheme's u(1/2, 1/2) for a unit source, or NaN if conjugate gradients fail to find it.

    The preconditioner is Concus and Golub's: the Laplacian, scaled on both sides by the root of the coefficient. The
    number of iterations then does not grow with the mesh.
    """
    nodes, middles = np.arange(1, cells) / cells, (np.arange(cells) + 0.5) / cells
    across, along = _coefficient(amplitudes, slope, middles, nodes), _coefficient(amplitudes, slope, nodes, middles)
    scale = jax.lax.rsqrt(across[1:] + across[:-1] + along[:, 1:] + along[:, :-1])
    sines = [math.sqrt(2 / cells) * np.sin(math.pi * cells * np.outer(nodes, nodes))] * 2
    eigenvalues = np.add.outer(*[np.sin(math.pi * nodes / 2) ** 2] * 2).astype(scale.dtype)

    def operator(u: jax.Array) -> jax.Array:
        u = jnp.pad(u, 1)
        fluxes = across * jnp.diff(u[:, 1:-1], axis=0), along * jnp.diff(u[1:-1], axis=1)
        return -jnp.diff(fluxes[0], axis=0) - jnp.diff(fluxes[1], axis=1)

    def precondition(residual: jax.Array) -> jax.Array:
        return scale * _along_axes(sines, _along_axes(sines, scale * residual) / eigenvalues)

    source, eps = jnp.full_like(scale, cells**-2), float(jnp.finfo(scale.dtype).eps)
    u, _ = jax.scipy.sparse.linalg.cg(operator, source, tol=100 * eps, maxiter=_ITERATIONS, M=precondition)
    solved = jnp.all(jnp.abs(precondition(source - operator(u))) < 10 * math.sqrt(eps) * u)  # the true u is positive
    return u[cells // 2 - 1, cells // 2 - 1] * jnp.where(solved, 1, jnp.nan)


@dataclasses.dataclass(frozen=True)
class _Meshes:
    dimension: int
    modes: int
    coarsest: int

    refinement = property(lambda self: 2**self.dimension)
    deepest = property(lambda self: 14 if self.dimension == 1 else 8)

    def cost(self, level: int) -> float:
        return float(self.coarsest * 2 ** (level - 1)) ** self.dimension

    def __call__(self, source: Any, key: jax.Array, level: int, setting: dict[str, Any]) -> Coupled:
        z = jax.random.normal(key, (self.modes,) * self.dimension, jnp.result_type(source, 1.0))
        amplitudes, cells = _amplitudes(z, setting), self.coarsest * 2 ** (level - 1)
        centre = _centre_of_interval if self.dimension == 1 else _centre_of_square
        shortfall = lambda cells: setting["target"] - source * centre(amplitudes, setting["slope"], cells)
        return Coupled(shortfall(cells), shortfall(cells // 2) if level > 1 else None)


def _setting(**numbers: Any) -> dict[str, Any]:
    limits = {"sigma": " and not negative", "length": " and positive", "slope": " and above -1", "target": ""}
    numbers = {name: one_number(value, name) for name, value in numbers.items()}
    for name, value in numbers.items():
        if not isinstance(value, jax.core.Tracer):
            allowed = {"sigma": value >= 0, "length": value > 0, "slope": value > -1, "target": True}[name]
            if not (math.isfinite(value) and allowed):
                raise ValueError(f"{name} must be finite{limits[name]}, not {value}.")
    return numbers


def elliptic(
    target: Any = 0.1, *, dimension: int = 1, modes: int = 8, sigma: Any = 0.5, length: Any = 0.3, slope: Any = 1.0
) -> Problem:
    """The source theta for which the mean of u at the centre is `target`, where -div(a grad u) = theta.

    The region is the unit interval or square, with u = 0 on its edge. The coefficient is a = (1 + slope * x) exp(G),
    where x is the first coordinate and G is a Gaussian field. Level k has 2**(k + 1) cells along each axis, or more if
    the field needs them, and the cost of a draw is its number of cells.

    Args:
        target: The mean of u at the centre.
        dimension: 1 or 2.
        modes: G is a cosine series with this many terms along each axis, on every level. With 1 it is one normal.
        sigma: The root of G's variance, averaged over the region.
        length: G's correlation length.
        slope: The trend of the coefficient.

    >>> models.elliptic(dimension=2).cost(2)
    64.0
    """
    if dimension not in (1, 2):
        raise ValueError(f"dimension must be 1 or 2, not {dimension!r}.")
    modes, setting = checks.whole(modes, "modes"), _setting(target=target, sigma=sigma, length=length, slope=slope)
    sampler = _Meshes(int(dimension), modes, coarsest=max(4, 2 * math.ceil(modes / 4)))
    return Problem(sampler, args=(setting,), alpha=2 / dimension, beta=2 / dimension)


def elliptic_exact(target: float = 0.1, *, sigma: float = 0.5, slope: float = 1.0) -> float:
    """The root of `elliptic` with `dimension=1` and `modes=1`.

    >>> round(models.elliptic_exact(), 7)
    1.0386899
    """
    _setting(target=target, sigma=sigma, slope=slope)
    flat = abs(slope) < 1e-6  # the closed form cancels there
    centre = (1 - slope / 2) / 8 if flat else (math.log1p(slope / 2) / math.log1p(slope) - 0.5) / slope
    return target / (centre * math.exp(sigma**2 / 2))
