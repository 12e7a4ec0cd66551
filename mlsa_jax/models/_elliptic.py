"""An elliptic equation with a log-normal coefficient, whose levels are meshes:

    -div(a grad u) = source on the unit interval or square,    u = 0 on its edge,    a = (1 + slope * x) exp(G).

x is the first coordinate, and G is a Gaussian field, given by a finite cosine series. u is linear in the source, so
each mesh is solved for a unit source. The fine and the coarse half share the field, and the fine mesh has twice the
cells along each axis. Both use central differences with a taken midway between the nodes, which have order 2.
"""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from .._jax.trees import is_traced
from .._problem import checks
from .._problem.problem import Coupled, Problem
from ._arguments import Number, one_number

_SMOOTHNESS = 1.5  # of Matérn's spectrum
_FEWEST_CELLS = 4  # along an axis, on level 1
_DEEPEST = {1: 14, 2: 8}  # by dimension: 32,768 cells on the interval and 512 along each side of the square, at least

# Conjugate gradients, on the square.
_MOST_ITERATIONS = 200
_RESIDUAL_ROUNDINGS = 100  # they stop at a relative residual of this many times eps
_ERROR_FACTOR = 10  # and have failed if the estimated relative error of any node exceeds this times sqrt(eps)

_FLAT_SLOPE = 1e-6  # below it the closed form cancels, and the first two terms of its series are the more exact

Setting = dict[str, Number]  # "target", "sigma", "length" and "slope"


def _along_axes(matrices: list[np.ndarray], values: jax.Array) -> jax.Array:
    """Return `values` with each axis multiplied by its own matrix."""
    # Each product takes the first axis and puts its result last, so that the axes end in their first order.
    for matrix in matrices:
        values = jnp.tensordot(values, matrix.astype(values.dtype), (0, 1), precision=jax.lax.Precision.HIGHEST)
    return values


def _amplitudes(z: jax.Array, setting: Setting) -> jax.Array:
    """Return the field's terms in the cosine basis, from one standard normal for each.

    Their variances follow Matérn's spectrum, and add up to sigma**2.
    """
    squared_modes = (np.indices(z.shape) ** 2).sum(axis=0).astype(z.dtype)
    exponent = -(_SMOOTHNESS + z.ndim / 2)
    spectrum = (3 + (math.pi * setting["length"]) ** 2 * squared_modes) ** exponent  # 3 is twice the smoothness
    return setting["sigma"] * jnp.sqrt(spectrum / spectrum.sum()) * z


def _coefficient(amplitudes: jax.Array, slope: Number, *axes: np.ndarray) -> jax.Array:
    """Return the coefficient a on the grid that has these points along each axis."""
    modes = np.arange(len(amplitudes))
    norms = np.where(modes > 0, math.sqrt(2), 1)  # give each cosine a mean square of 1
    cosines = [norms * np.cos(math.pi * np.outer(points, modes)) for points in axes]
    x = np.meshgrid(*axes, indexing="ij")[0].astype(amplitudes.dtype)
    return (1 + slope * x) * jnp.exp(_along_axes(cosines, amplitudes))


def _centre_of_interval(amplitudes: jax.Array, slope: Number, cells: int) -> jax.Array:
    """Return the three-point scheme's u(1/2) for a unit source.

    Its flux a u' is a constant minus x, and u(1) = 0 sets the constant. So sums solve it.
    """
    middles = (np.arange(cells) + 0.5) / cells
    resistance = 1 / _coefficient(amplitudes, slope, middles)
    x = middles.astype(resistance.dtype)
    flux = jnp.sum(x * resistance) / jnp.sum(resistance) - x
    gradient = flux * resistance
    return jnp.sum(gradient[: cells // 2]) / cells


def _centre_of_square(amplitudes: jax.Array, slope: Number, cells: int) -> jax.Array:
    """Return the five-point scheme's u(1/2, 1/2) for a unit source, or NaN if conjugate gradients fail to find it.

    The preconditioner is Concus and Golub's: the Laplacian, scaled on both sides by the root of the coefficient. The
    number of iterations then does not grow with the mesh.
    """
    nodes = np.arange(1, cells) / cells
    middles = (np.arange(cells) + 0.5) / cells
    a_x = _coefficient(amplitudes, slope, middles, nodes)  # between neighbours in x
    a_y = _coefficient(amplitudes, slope, nodes, middles)
    scale = jax.lax.rsqrt(a_x[1:] + a_x[:-1] + a_y[:, 1:] + a_y[:, :-1])  # by the operator's diagonal

    # The sine transform is its own inverse, and makes the Laplacian diagonal. That is scaled to a diagonal of ones too.
    sine_matrix = math.sqrt(2 / cells) * np.sin(math.pi * cells * np.outer(nodes, nodes))
    sines = [sine_matrix, sine_matrix]
    axis_eigenvalues = np.sin(math.pi * nodes / 2) ** 2
    eigenvalues = np.add.outer(axis_eigenvalues, axis_eigenvalues).astype(scale.dtype)

    def operator(u: jax.Array) -> jax.Array:
        """Return -div(a grad u) times the area of a cell, at the inner nodes."""
        with_edge = jnp.pad(u, 1)
        flux_x = a_x * jnp.diff(with_edge[:, 1:-1], axis=0)
        flux_y = a_y * jnp.diff(with_edge[1:-1], axis=1)
        return -jnp.diff(flux_x, axis=0) - jnp.diff(flux_y, axis=1)

    def precondition(residual: jax.Array) -> jax.Array:
        """Return an estimate of the error in u that leaves this residual."""
        transformed = _along_axes(sines, scale * residual)
        return scale * _along_axes(sines, transformed / eigenvalues)

    source = jnp.full_like(scale, cells**-2)
    eps = float(jnp.finfo(scale.dtype).eps)
    u, _ = jax.scipy.sparse.linalg.cg(
        operator, source, tol=_RESIDUAL_ROUNDINGS * eps, maxiter=_MOST_ITERATIONS, M=precondition
    )
    error = jnp.abs(precondition(source - operator(u)))
    is_solved = jnp.all(error < _ERROR_FACTOR * math.sqrt(eps) * u)  # the true u is positive
    centre = cells // 2 - 1
    return u[centre, centre] * jnp.where(is_solved, 1, jnp.nan)


@dataclasses.dataclass(frozen=True)
class _Meshes:
    """The level sampler of the target less u at the centre. Theta is the source, and its one arg the `Setting`."""

    dimension: int
    modes: int  # of the field, along each axis
    coarsest: int  # the cells along each axis on level 1

    @property
    def refinement(self) -> int:
        """The growth in the number of cells from one level to the next."""
        return 2**self.dimension

    @property
    def deepest(self) -> int:
        """The last level that can be drawn."""
        return _DEEPEST[self.dimension]

    def _cells(self, level: int) -> int:
        """Return the number of cells along each axis of this level's mesh."""
        return self.coarsest * 2 ** (level - 1)

    def cost(self, level: int) -> float:
        """Return the number of cells in this level's mesh."""
        return float(self._cells(level)) ** self.dimension

    def _shortfall(self, source: jax.Array, amplitudes: jax.Array, level: int, setting: Setting) -> jax.Array:
        """Return the target less u at the centre, for one field on this level's mesh."""
        centre = _centre_of_interval if self.dimension == 1 else _centre_of_square
        return setting["target"] - source * centre(amplitudes, setting["slope"], self._cells(level))

    def __call__(self, source: jax.Array, key: jax.Array, level: int, setting: Setting) -> Coupled:
        """Return the shortfalls of one random field on this level's mesh and on the one before."""
        z = jax.random.normal(key, (self.modes,) * self.dimension, jnp.result_type(source, 1.0))
        amplitudes = _amplitudes(z, setting)
        fine = self._shortfall(source, amplitudes, level, setting)
        if level == 1:
            return Coupled(fine, None)
        return Coupled(fine, self._shortfall(source, amplitudes, level - 1, setting))


# What each number of the setting must be: in words, and as a test of a finite value.
_REQUIREMENTS = {
    "target": ("finite", lambda value: True),
    "sigma": ("finite and not negative", lambda value: value >= 0),
    "length": ("finite and positive", lambda value: value > 0),
    "slope": ("finite and above -1", lambda value: value > -1),
}


def _checked_setting(**given: ArrayLike) -> Setting:
    """Return these arguments as numbers, after checking those that are not traced."""
    setting = {name: one_number(value, name) for name, value in given.items()}
    for name, value in setting.items():
        words, allows = _REQUIREMENTS[name]
        if not is_traced(value) and not (math.isfinite(value) and allows(value)):
            raise ValueError(f"{name} must be {words}, not {value}.")
    return setting


def elliptic(
    target: ArrayLike = 0.1,
    *,
    dimension: int = 1,
    modes: int = 8,
    sigma: ArrayLike = 0.5,
    length: ArrayLike = 0.3,
    slope: ArrayLike = 1.0,
) -> Problem:
    """Return the problem of the source theta for which u has the mean `target` at the centre: -div(a grad u) = theta.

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
    modes = checks.whole(modes, "modes")
    setting = _checked_setting(target=target, sigma=sigma, length=length, slope=slope)
    cells_for_field = 2 * math.ceil(modes / 4)  # one for two modes, and even, so that the centre is a node
    sampler = _Meshes(dimension=int(dimension), modes=modes, coarsest=max(_FEWEST_CELLS, cells_for_field))
    rate = 2 / dimension  # the scheme's order, in powers of the cost
    return Problem(sampler, args=(setting,), alpha=rate, beta=rate)


def elliptic_exact(target: float = 0.1, *, sigma: float = 0.5, slope: float = 1.0) -> float:
    """Return the root of `elliptic` with `dimension=1` and `modes=1`.

    >>> round(models.elliptic_exact(), 7)
    1.0386899
    """
    _checked_setting(target=target, sigma=sigma, slope=slope)
    # G is then one normal, and u(1/2) is source * exp(-G) times its value for a unit source and G = 0.
    if abs(slope) < _FLAT_SLOPE:
        centre = (1 - slope / 2) / 8
    else:
        centre = (math.log1p(slope / 2) / math.log1p(slope) - 0.5) / slope
    return target / (centre * math.exp(sigma**2 / 2))
