"""Running moments that stay accurate in float32 over any number of draws.

Plain sums would not: once a sum is 2**24 times as large as its terms, adding another changes nothing. So the draws are
taken in chunks. A chunk's moments are taken about a point near its mean, and merged into the running ones by Chan's
update. The running mean is a compensated sum, which keeps what rounding has left out of it.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from .._jax.trees import Array, matmul, namespace, pytree

NARROW = 8  # the most outputs that NumPy takes one by one, and whose products it needs no BLAS for


def compensated_add(value: Array, residue: Array, change: Array) -> tuple[Array, Array]:
    """Return value + residue + change by Kahan's sum: as a new value, and the part that rounding left out of it."""
    to_add = change + residue
    total = value + to_add
    added = total - value
    return total, to_add - added


@np.errstate(all="ignore")
def about_first(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the first draw of a table on the host, the mean's offset from it, and each draw's offset from it.

    The table has the shape (..., draws, outputs), and the draws' offsets (..., outputs, draws). Equal draws so give
    their own value exactly as their mean.
    """
    rows, size = draws.shape[-2:]
    first = draws[..., 0, :]
    layout = "C" if size <= NARROW else "K"  # NumPy's loops are slow along a short contiguous axis
    offsets = np.subtract(draws.swapaxes(-1, -2), first[..., None], order=layout)  # type: ignore[call-overload]
    return first, offsets.sum(axis=-1) / rows, offsets


@pytree
@dataclasses.dataclass(frozen=True)
class Moments:
    """The count and mean of some draws, and the sums of their centred second and fourth powers.

    The engine stacks one such record for each level, along a first axis. Checkpoints store the fields by name.

    Attributes:
        count: The number of draws, or their total weight, as a float.
        mean: Their mean, but for `residue`.
        residue: The rest of the mean, so that it is mean + residue.
        square: The sum of the centred draws' outer products where covariances are wanted, and otherwise its diagonal.
        fourth: The sum of their fourth powers, for each output. It serves only as a warning of heavy tails.
    """

    count: Array
    mean: Array
    residue: Array
    square: Array
    fourth: Array

    @classmethod
    def empty(cls, top: int, size: int, dense: bool, dtype: DTypeLike) -> "Moments":
        """Return the moments of no draws, for `top` levels and `size` outputs. `dense` asks for covariances."""
        return cls(
            count=np.zeros(top, dtype),
            mean=np.zeros((top, size), dtype),
            residue=np.zeros((top, size), dtype),
            square=np.zeros((top, size, size) if dense else (top, size), dtype),
            fourth=np.zeros((top, size), dtype),
        )

    @classmethod
    def of(cls, draws: np.ndarray, dense: bool) -> "Moments":
        """Return the moments of an array on the host, of shape (parts, draws, outputs of a part).

        The parts' outputs are laid end to end, and `dense` needs there to be one part. NumPy is as fast at this as
        XLA, and has nothing to compile.
        """
        first, mean_offset, centred = about_first(draws)
        with np.errstate(all="ignore"):
            centred -= mean_offset[:, :, None]
            if dense:
                square = np.einsum("ij,kj->ik", centred[0], centred[0])
            squared = np.multiply(centred, centred, out=centred)
            if not dense:
                square = squared.sum(axis=2).ravel()
            fourth = np.einsum("pij,pij->pi", squared, squared).ravel()
        count = np.float64(draws.shape[1])
        return cls(count, mean=first.flatten(), residue=mean_offset.ravel(), square=square, fourth=fourth)

    @property
    def dense(self) -> bool:
        """Whether `square` is a matrix."""
        return self.square.ndim > self.mean.ndim

    def arrays(self) -> tuple[Array, Array, Array, Array, Array]:
        """Return the fields in order. This takes the host far less time than flattening a pytree."""
        return self.count, self.mean, self.residue, self.square, self.fourth

    def merge(self, other: "Moments") -> "Moments":
        """Return the moments of both sets of draws together, by Chan's update.

        With n_a draws here, n_b in `other`, the share s = n_b / (n_a + n_b) and the shift d between the two means,

            mean   = mean_a + s d
            square = square_a + square_b + n_a s d d^T
            fourth = fourth_a + fourth_b + 6 (s^2 square_a + (1 - s)^2 square_b) d^2 + n_a s d^4 (1 - 3 s (1 - s))

        The last leaves out the terms in the third moments, which a warning of heavy tails can do without.
        """
        xp = namespace(self, other)
        count = self.count + other.count
        share = (other.count / xp.where(count > 0, count, 1))[..., None]
        shift = (other.mean - self.mean) + (other.residue - self.residue)
        mean, residue = compensated_add(self.mean, self.residue, share * shift)

        weighted_shift = self.count[..., None] * share * shift
        if self.dense:
            square_between = weighted_shift[..., :, None] * shift[..., None, :]
            own_squares = xp.diagonal(self.square, axis1=-2, axis2=-1)
            other_squares = xp.diagonal(other.square, axis1=-2, axis2=-1)
        else:
            square_between = weighted_shift * shift
            own_squares = self.square
            other_squares = other.square

        crossed = 6 * (share**2 * own_squares + (1 - share) ** 2 * other_squares) * shift * shift
        fourth = self.fourth + other.fourth + crossed
        fourth = fourth + weighted_shift * shift**3 * (1 - 3 * share * (1 - share))
        square = self.square + other.square + square_between
        return Moments(count, mean, residue, square, fourth)

    def add(self, draws: Array, low: Array, high: Array, fourth: bool = False) -> "Moments":
        """Return one level's moments with the rows low ... high - 1 of `draws` taken in, on the device.

        The rows' `fourth` powers take a second pass, and so are optional.
        """
        rows = jnp.arange(len(draws), dtype=jnp.int32)
        is_used = ((rows >= low) & (rows < high))[:, None]
        count = (high - low).astype(draws.dtype)
        # About a point near the mean, squares do not cancel. It is the mean so far, or else the first draw.
        origin = jnp.where((self.count > 0) | (count == 0), self.mean, draws[low])
        offsets = jnp.where(is_used, draws - origin[None], 0)
        mean_offset = jnp.sum(offsets, axis=0) / jnp.maximum(count, 1)

        if self.dense and draws.shape[1] > 1:
            square = matmul(offsets.T, offsets) - count * jnp.outer(mean_offset, mean_offset)
        else:
            diagonal = jnp.maximum(jnp.sum(offsets**2, axis=0) - count * mean_offset**2, 0)
            square = diagonal.reshape(self.square.shape)
        if fourth:
            centred = jnp.where(is_used, offsets - mean_offset[None], 0)
            fourth_powers = jnp.sum(centred**4, axis=0)
        else:
            fourth_powers = jnp.zeros_like(mean_offset)
        return self.merge(Moments(count, mean=origin, residue=mean_offset, square=square, fourth=fourth_powers))

    def faded(self, factor: Array) -> "Moments":
        """Return the moments of the same draws, each with its weight multiplied by `factor`."""
        return Moments(factor * self.count, self.mean, self.residue, factor * self.square, factor * self.fourth)
