"""The generator inside `levels.sde`: its bits, its normals, and their independence as the engine uses them."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from mlsa_jax._jax.versions import enable_x64
from mlsa_jax._sampling import keys
from mlsa_jax.levels import _noise

DRAWS = 1 << 16
STEPS = 8
both_precisions = pytest.mark.parametrize("dtype", [np.float32, np.float64])


@functools.cache
def normals(dtype):
    """Return normals by draw, step, pair and member of the pair. The keys are consecutive, as the solvers' are."""

    def draw(key):
        counters = np.meshgrid(np.arange(STEPS), np.arange(2), indexing="ij")
        return jnp.stack(_noise.normal_pair(keys.threefry(_noise.key_words(key), *counters), dtype), axis=-1)

    def all_draws(seed):
        return jax.vmap(draw)(keys.draw_keys(seed, jnp.arange(DRAWS)))

    with enable_x64(dtype == np.float64):
        result = jax.jit(all_draws)(np.zeros(2, np.uint32))  # the seed with the least to mix
    assert result.dtype == dtype
    return np.asarray(result, float)


def pair_from(first, second, dtype):
    """Return the two normals that these words give, in float64."""
    with enable_x64(dtype == np.float64):
        words = np.asarray(first, np.uint32), np.asarray(second, np.uint32)
        return np.array(jax.jit(_noise.normal_pair, static_argnums=1)(words, dtype), float)


def dependence(a, b):
    """Return the largest of several measures of dependence between two arrays of normals, in standard errors."""
    a = a.ravel()
    b = b.ravel()

    def features(z):
        return np.array([z, (z * z - 1) / math.sqrt(2)])

    correlations = features(a) @ features(b).T / math.sqrt(a.size)
    edges = stats.norm.ppf(np.arange(1, 16) / 16)
    cells = np.bincount(16 * np.searchsorted(edges, a) + np.searchsorted(edges, b), minlength=256)
    return max(np.abs(correlations).max(), stats.norm.isf(stats.chisquare(cells).pvalue))


@pytest.mark.parametrize(  # the known answers of Random123, by Salmon, Moraes, Dror and Shaw
    ("counter", "key", "expected"),
    [
        ((0, 0), (0, 0), (0x6B200159, 0x99BA4EFE)),
        ((0xFFFFFFFF, 0xFFFFFFFF), (0xFFFFFFFF, 0xFFFFFFFF), (0x1CB996FC, 0xBB002BE7)),
        ((0x243F6A88, 0x85A308D3), (0x13198A2E, 0x03707344), (0xC4923A9C, 0x483DF7A0)),
    ],
)
def test_threefry_gives_the_published_vectors(counter, key, expected):
    words = jax.jit(keys.threefry)(tuple(map(np.uint32, key)), *map(np.uint32, counter))
    assert tuple(map(int, words)) == expected


@both_precisions
def test_moments(dtype):
    def moment(order):
        return 0 if order % 2 else math.prod(range(1, order, 2))

    for z in np.moveaxis(normals(dtype), -1, 0):  # the cosine's and the sine's
        power = np.ones_like(z)
        for order in range(1, 7):
            power = power * z
            assert abs(power.mean() - moment(order)) < 4 * math.sqrt((moment(2 * order) - moment(order) ** 2) / z.size)


@both_precisions
def test_distribution_and_tails(dtype):
    z = normals(dtype).ravel()
    assert stats.kstest(z, "norm", method="asymp").pvalue > 1e-4
    for edge in (2, 3, 3.5, 4):
        expected = z.size * stats.norm.sf(edge)
        for count in ((z > edge).sum(), (z < -edge).sum()):
            assert abs(count - expected) < 4 * math.sqrt(expected)


@both_precisions
def test_independence_across_draws(dtype):
    z = normals(dtype)[:, :2]
    for lag in (1, 2, 256, 4096):  # neighbouring lanes, and the same lane of neighbouring buckets
        assert dependence(z[lag:], z[:-lag]) < 4.5
    assert dependence(z[1:, 0], z[:-1, 1]) < 4.5  # key + 1 against counter + 1, which Threefry starts by adding
    assert dependence(z[1:, :, 0], z[:-1, :, 1]) < 4.5


@both_precisions
def test_independence_within_a_path(dtype):
    z = normals(dtype)[: DRAWS // 4]
    for lag in (1, 2, 4):
        assert dependence(z[:, lag:], z[:, :-lag]) < 4.5
    assert dependence(z[:, :, 0], z[:, :, 1]) < 4.5
    assert dependence(z[..., 0], z[..., 1]) < 4.5
    ends = normals(dtype).reshape(DRAWS, -1).sum(axis=1) / math.sqrt(4 * STEPS)
    assert stats.kstest(ends, "norm", method="asymp").pvalue > 1e-4


def test_the_measure_of_dependence_sees_a_shared_radius():
    z = normals(np.float32)[:4096]
    radius = np.hypot(z[..., 0], z[..., 1])
    assert dependence(z[:, 0, :, 0], z[:, 1, :, 0] / radius[:, 1] * radius[:, 0]) > 10


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 3e-6), (np.float64, 1e-13)])
def test_pairs_are_box_and_muller_out_to_the_cut_off(dtype, tolerance):
    # Far tails are too rare to sample, so the words are chosen: every radius on a logarithmic scale, at any angle.
    first = np.geomspace(1, 0.99 * 2**32, 4096).astype(np.uint32)
    second = np.random.default_rng(0).integers(2**32, size=first.size, dtype=np.uint32)
    radius = np.sqrt(-2 * np.log((first // 2 + 0.5) / 2**31))
    angle = (second | 1).view(np.int32) * (math.pi / 2**32)
    expected = radius * [np.where(second % 2, -1, 1) * np.cos(angle), np.sin(angle)]
    np.testing.assert_allclose(pair_from(first, second, dtype), expected, rtol=0, atol=tolerance)


@both_precisions
def test_the_cut_off_is_6_66(dtype):
    first, second = np.meshgrid([0, 1, 2**32 - 2, 2**32 - 1], [0, 1, 2**30, 2**31 - 1, 2**31, 2**32 - 1])
    z = pair_from(first, second, dtype)
    assert np.isfinite(z).all()
    reach = math.sqrt(64 * math.log(2))
    np.testing.assert_allclose([z.max(axis=(1, 2)), -z.min(axis=(1, 2))], reach, rtol=1e-6)
    assert round(reach, 2) == 6.66
