"""Running moments that stay accurate in float32 over any number of draws."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._jax.trees import Array, matmul, namespace, pytree

NARROW = 8  # outputs that NumPy takes one by one, and whose products it needs no BLAS for


def compensated_add(value: Array, residue: Array, change: Array) -> tuple[Array, Array]:
    """Kahan's sum: value + residue + change, as a new value and the part that rounding left out of it."""
    change = change + residue
    total = value + change
    return total, change - (total - value)


@np.errstate(all="ignore")
def about_first(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Of a table on the host: its first draw, the mean's offset from that, and each draw's, with the draws last.

    Equal draws so give their own value exactly.
    """
    rows, size = draws.shape[-2:]
    offsets = np.subtract(draws.swapaxes(-1, -2), draws[..., 0, :, None], order="C" if size <= NARROW else "K")
    return draws[..., 0, :], offsets.sum(axis=-1) / rows, offsets


@pytree
@dataclasses.dataclass(frozen=True)
class Moments:
    """The count and mean of some draws, and the sums of their centred second and fourth powers.

    `square` is a matrix of products where covariances are wanted, and otherwise its diagonal. The engine stacks one
    such record for each level. `add` works on one level.
    """

    count: Array
    mean: Array
    residue: Array
    square: Array
    fourth: Array

    @classmethod
    def empty(cls, top: int, size: int, dense: bool, dtype: Any) -> "Moments":
        zeros = lambda *shape: np.zeros((top, *shape), dtype)
        return cls(zeros(), zeros(size), zeros(size), zeros(size, size) if dense else zeros(size), zeros(size))

    @classmethod
    def of(cls, draws: np.ndarray, dense: bool) -> "Moments":
        """Of an array on the host, by part of the output, draw and number.

        NumPy is as fast at this as XLA, and has nothing to compile.
        """
        first, offset, centred = about_first(draws)
        with np.errstate(all="ignore"):
            centred -= offset[:, :, None]
            if dense:
                square = np.einsum("ij,kj->ik", centred[0], centred[0])
            centred *= centred
            square = square if dense else centred.sum(axis=2).ravel()
            fourth = np.einsum("pij,pij->pi", centred, centred).ravel()
        return cls(np.float64(draws.shape[1]), first.flatten(), offset.ravel(), square, fourth)

    @property
    def dense(self) -> bool:
        return self.square.ndim > self.mean.ndim

    def merge(self, other: "Moments") -> "Moments":
        """Chan's update. Fourth powers leave out the skew terms: they only serve as a warning of heavy tails."""
        xp, count = namespace(self, other), self.count + other.count
        share = (other.count / xp.where(count > 0, count, 1))[..., None]
        shift = (other.mean - self.mean) + (other.residue - self.residue)
        mean, residue = compensated_add(self.mean, self.residue, share * shift)
        weighted = self.count[..., None] * share * shift
        between = weighted[..., :, None] * shift[..., None, :] if self.dense else weighted * shift
        squares = [xp.diagonal(m.square, axis1=-2, axis2=-1) if self.dense else m.square for m in (self, other)]
        crossed = 6 * (share**2 * squares[0] + (1 - share) ** 2 * squares[1]) * shift * shift
        fourth = self.fourth + other.fourth + crossed + weighted * shift**3 * (1 - 3 * share * (1 - share))
        return Moments(count, mean, residue, self.square + other.square + between, fourth)

    def add(self, draws: Array, low: Array, high: Array, fourth: bool = False) -> "Moments":
        """Take in the rows low ... high - 1 of `draws`. Their `fourth` powers take a second pass, and are optional."""
        rows = jnp.arange(len(draws), dtype=jnp.int32)
        used, count = ((rows >= low) & (rows < high))[:, None], (high - low).astype(draws.dtype)
        near = jnp.where((self.count > 0) | (count == 0), self.mean, draws[low])  # about it, squares do not cancel
        offsets = jnp.where(used, draws - near[None], 0)
        offset = jnp.sum(offsets, axis=0) / jnp.maximum(count, 1)
        if self.dense and draws.shape[1] > 1:
            square = matmul(offsets.T, offsets) - count * jnp.outer(offset, offset)
        else:
            square = jnp.maximum(jnp.sum(offsets**2, axis=0) - count * offset**2, 0).reshape(self.square.shape)
        powers = jnp.sum(jnp.where(used, offsets - offset[None], 0) ** 4, axis=0) if fourth else jnp.zeros_like(offset)
        return self.merge(Moments(count, near, offset, square, powers))

    def faded(self, factor: Array) -> "Moments":
        """The same draws, each with its weight multiplied by `factor`."""
        return Moments(factor * self.count, self.mean, self.residue, factor * self.square, factor * self.fourth)
