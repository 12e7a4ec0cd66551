"""An SDE's coefficients at one theta, and the increment of each scheme."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

PyTree = Any
Noise = Any  # one number for each Brownian motion: a list of scalars, or with more than FEW motions a vector
FEW = 8

_HIGHEST = jax.lax.Precision.HIGHEST


def add(*trees: PyTree) -> PyTree:
    return jax.tree.map(lambda first, *rest: sum(rest, first), *trees)


def scale(factor: Any, tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: factor * leaf, tree)


def dot(a: Noise, b: Noise) -> Any:
    return sum(jnp.sum(u * v) for u, v in zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True))


def _cholesky(matrix: jax.Array) -> Any:
    """Written out for a few motions, where a library call would cost more than a path and refuse a correlation of 1."""
    size = len(matrix)
    if size > FEW:
        return jnp.linalg.cholesky(matrix)
    rows: list[list[jax.Array]] = []
    for i in range(size):
        rows.append([])
        for j in range(i + 1):
            rest = matrix[i, j] - sum(rows[i][k] * rows[j][k] for k in range(j))
            rows[i].append(jnp.sqrt(rest) if i == j else rest / rows[j][j])
    return rows


@dataclasses.dataclass(frozen=True)
class Dynamics:
    drift: Callable[[Any, PyTree], PyTree] | None
    diffusion: Callable[[Any, PyTree], PyTree] | None
    custom: Callable[[Any, Any, PyTree, Any], PyTree] | None
    milstein: bool
    noise: str | int
    correlation: Any
    x0: PyTree

    @property
    def motions(self) -> int:
        if self.noise == "diagonal":
            return sum(leaf.size for leaf in jax.tree.leaves(self.x0))
        return 1 if self.noise == "scalar" else int(self.noise)

    @property
    def dtype(self) -> Any:
        return jax.tree.leaves(self.x0)[0].dtype

    def _like_state(self, value: PyTree, name: str, columns: tuple[int, ...] = ()) -> PyTree:
        leaves, structure = jax.tree.flatten(self.x0)
        shapes = [leaf.shape + columns for leaf in leaves]
        try:
            found = [jnp.asarray(leaf, self.dtype) for leaf in structure.flatten_up_to(value)]
        except (ValueError, TypeError):
            found = []
        if [leaf.shape for leaf in found] != shapes:
            remedy = " For a matrix with m columns, say noise=m." if name == "diffusion" and not columns else ""
            raise ValueError(
                f"The {name} has the shapes {jax.tree.map(np.shape, value)}, but with noise={self.noise!r} it must "
                f"have {structure.unflatten(shapes)}, like the state. Nothing is broadcast.{remedy}"
            )
        return structure.unflatten(found)

    def _correlated(self, w: Noise) -> Noise:
        if self.correlation is None:
            return w
        matrix = jnp.asarray(self.correlation, self.dtype)
        if matrix.ndim == 0 and self.motions == 2:
            matrix = jnp.where(np.eye(2, dtype=bool), 1, matrix)
        if matrix.shape != (self.motions,) * 2:
            raise ValueError(f"correlation has shape {matrix.shape}, but there are {self.motions} Brownian motions.")
        if isinstance(w, list):
            return [dot(row, w[: len(row)]) for row in _cholesky(matrix)]
        return jnp.matmul(_cholesky(matrix), w, precision=_HIGHEST)

    def brownian(self, w: Noise) -> Any:
        """Independent increments as the user's dW: correlated, and like the state, a scalar or a vector."""
        w = self._correlated(w)
        if self.noise != "diagonal":
            return w[0] if self.noise == "scalar" else jnp.asarray(w)
        leaves, structure = jax.tree.flatten(self.x0)
        ends = np.cumsum([leaf.size for leaf in leaves])
        parts = [w[end - a.size : end] if a.ndim else w[end - 1] for end, a in zip(ends, leaves, strict=True)]
        return structure.unflatten([jnp.asarray(part).reshape(a.shape) for part, a in zip(parts, leaves, strict=True)])

    def shock(self, t: Any, x: PyTree, w: Noise) -> PyTree:
        """diffusion(t, x) dW."""
        assert self.diffusion is not None
        general = isinstance(self.noise, int)
        value, dw = self._like_state(self.diffusion(t, x), "diffusion", (self.motions,) * general), self.brownian(w)
        if general:
            return jax.tree.map(lambda leaf: jnp.sum(leaf * jnp.broadcast_to(dw, leaf.shape), axis=-1), value)
        return scale(dw, value) if self.noise == "scalar" else jax.tree.map(jnp.multiply, value, dw)

    def _second_order(self, t: Any, x: PyTree, w: Noise) -> PyTree:
        """The derivative of the shock along itself."""
        return jax.jvp(lambda x: self.shock(t, x, w), (x,), (self.shock(t, x, w),))[1]

    def increment(self, t: Any, dt: Any, x: PyTree, w: Noise) -> PyTree:
        """The change of x over one step. Milstein's term leaves out the Levy areas, whose mean is 0."""
        if self.custom is not None:
            return self._like_state(self.custom(t, dt, x, self.brownian(w)), "increment")
        assert self.drift is not None
        euler = add(scale(dt, self._like_state(self.drift(t, x), "drift")), self.shock(t, x, w))
        if not self.milstein:
            return euler
        basis = np.eye(self.motions, dtype=self.dtype)
        if self.motions == 1:
            return add(euler, scale((w[0] ** 2 - dt) / 2, self._second_order(t, x, [basis[0, 0]])))
        if isinstance(w, list):
            mean = add(*(self._second_order(t, x, list(e)) for e in basis))
        else:
            mean = jax.tree.map(lambda a: a.sum(axis=0), jax.vmap(lambda e: self._second_order(t, x, e))(basis))
        return add(euler, scale(0.5, self._second_order(t, x, w)), scale(-dt / 2, mean))

    def loadings(self, observe: Callable[[PyTree], jax.Array], t: Any, x: PyTree, like: Noise) -> Noise:
        """How a scalar function of the state responds to each independent motion."""
        return jax.grad(lambda w: observe(add(x, self.shock(t, x, w))))(jax.tree.map(jnp.zeros_like, like))


def check_correlation(correlation: Any) -> None:
    if correlation is None or callable(correlation) or isinstance(correlation, jax.core.Tracer):
        return
    matrix = np.asarray(correlation, float)
    matrix = np.where(np.eye(2), 1, matrix) if matrix.ndim == 0 else matrix
    square = matrix.ndim == 2 and matrix.shape[0] == matrix.shape[1] and np.isfinite(matrix).all()
    unit = square and np.allclose(matrix, matrix.T) and np.allclose(np.diag(matrix), 1)
    if not unit or np.linalg.eigvalsh(matrix)[0] < -math.sqrt(np.finfo(float).eps):
        raise ValueError(
            "correlation must be a number in [-1, 1], or a positive definite matrix with a unit diagonal, "
            f"not {correlation}."
        )
