"""Whether a sampler is still the one that a stored run was drawn from.

A run keeps a few of its draws, and makes them again when it is resumed. Another processor rounds them differently, and
cancellation, a threshold or a chaotic path can magnify that without limit. So a checkpoint also has a fingerprint of
the sampler's code and constants, which no processor changes. It tells rounding from an edit.
"""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np

from .._sampling.sampler import Sampler

_ROUNDINGS = 32  # units in the last place, by which the same draws may differ between two compilations


def fingerprint_of(sampler: Sampler, levels: Sequence[int]) -> str:
    """Return JAX's version and a digest of these levels' code, or "" if their traces hide some of it."""
    if sampler.hides_code(levels):
        return ""
    return f"jax {jax.__version__}: {sampler.exact_digest(levels)}"


@dataclasses.dataclass(frozen=True)
class SamplerRecord:
    """The record by which a sampler is recognised.

    Attributes:
        values: Numbers that the sampler gave, with a last axis for its outputs.
        fingerprint: As `fingerprint_of` gives it. It is None for a state that never was in a file, and so was drawn on
            this machine.
    """

    values: np.ndarray
    fingerprint: str | None


def is_same_sampler(
    stored: SamplerRecord, new: SamplerRecord, *, size: np.ndarray, spread: np.ndarray, dtype: np.dtype
) -> bool:
    """Say whether two records differ by rounding alone. Each output's draws have this size and standard deviation.

    Equal fingerprints settle it. Otherwise the values must agree to a few units in the last place. Where they may come
    from another machine and the fingerprints cannot tell, rounding may also have taken half of the digits of the draws'
    variation. A change that small hides in the noise of millions of draws.
    """
    if stored.values.shape != new.values.shape:
        return False
    if stored.fingerprint and stored.fingerprint == new.fingerprint:
        return True

    eps = float(np.finfo(dtype).eps)
    allowed = _ROUNDINGS * eps * size
    is_from_a_file = stored.fingerprint is not None
    if is_from_a_file and not _are_comparable(stored.fingerprint, new.fingerprint):
        allowed = allowed + np.sqrt(eps) * spread
    with np.errstate(invalid="ignore"):
        is_near = np.abs(new.values - stored.values) <= allowed
    neither_is_finite = ~np.isfinite(new.values) & ~np.isfinite(stored.values)
    return bool((is_near | neither_is_finite).all())


def _are_comparable(first: str | None, second: str | None) -> bool:
    """Say whether one version of JAX made both fingerprints, so that a difference between them shows an edit."""
    if not first or not second:
        return False
    return _version_in(first) == _version_in(second)


def _version_in(fingerprint: str) -> str:
    """Return the part of a fingerprint that names JAX's version."""
    return fingerprint.partition(":")[0]
