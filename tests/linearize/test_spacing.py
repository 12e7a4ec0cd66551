"""The ladder and the stencil, on NumPy functions whose derivatives are known."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

from mlsa_jax._linearize.curvature import second_derivatives, stencil_within
from mlsa_jax._linearize.stencil import Stencil
from mlsa_jax._linearize.tables import Neighbourhood

NOISE = np.random.default_rng(0).normal(size=(1 << 16, 1))

# A draw, a point, and the slope of the mean there.
CASES = {
    "a quantile": (lambda x, z: 0.9 - (z <= x), 1.28, -norm.pdf(1.28)),
    "a median, where f has no second derivative": (lambda x, z: 0.5 - (z <= x), 0.0, -norm.pdf(0)),
    "noise far larger than f's linear range": (lambda x, z: np.exp(x) + 300 * z, 0.0, 1),
    "a response that levels off far below the noise": (
        lambda x, z: 1e-3 * np.tanh(x) + z,
        0.3,
        1e-3 / np.cosh(0.3) ** 2,
    ),
    "noise that grows with x": (lambda x, z: np.exp(x * z), 0.5, 0.5 * np.exp(0.125)),
    "little noise": (lambda x, z: np.sin(x) + 1e-2 * z, 0.5, np.cos(0.5)),
    "no noise, and a period": (lambda x, z: np.sin(x) + 100 + 0 * z, 0.5, np.cos(0.5)),
    "draws that end nearby": (lambda x, z: np.sqrt(x) + z, 1e-3, 0.5 / 1e-3**0.5),
}
NOISY = [name for name in CASES if "no noise" not in name]


def around(draw, x, points=512, origin=0.0, unit=1.0, dtype=np.float64):
    """Return the draws about origin + unit * x, of a sampler that has its origin and its unit there."""

    def sample(point):
        with np.errstate(invalid="ignore"):
            table = draw((point.astype(dtype) - dtype(origin)) / dtype(unit), NOISE[:points].astype(dtype))
        return [table.astype(float)] if np.isfinite(table).all() else None

    def rounded(rows):
        return rows.astype(dtype).astype(float)

    start = rounded(np.array([origin + unit * x]))
    return Neighbourhood(sample, start, sample(start), rounded, points, float(np.finfo(dtype).eps))


def spacing(draw, x, **placing):
    return around(draw, x, **placing).climb(np.eye(1)).linearity.spacing(len(NOISE))[0]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", CASES)
def test_a_difference_at_the_chosen_spacing_gives_the_slope(name, dtype):
    draw, x, slope = CASES[name]
    response = around(draw, x, len(NOISE), dtype=dtype).response(np.ones(1), spacing(draw, x, dtype=dtype))
    assert response.first_error[0] < 0.03 * abs(response.first[0])
    assert response.first[0] / response.length == pytest.approx(slope, rel=0.06)


def chaotic(x, z, rate):
    return np.sin(x) + np.sin(1e3 * z + rate * x * z)


@pytest.mark.parametrize("rate", [30, 1e3, 1e6])
def test_draws_that_lose_their_common_random_numbers_get_a_spacing_that_shows_their_mean(rate):
    draw = lambda x, z: chaotic(x, z, rate)
    response = around(draw, 0.5, len(NOISE)).response(np.ones(1), spacing(draw, 0.5))
    assert response.first_error[0] < 0.05 * abs(response.first[0])
    assert response.first[0] / response.length == pytest.approx(np.cos(0.5), rel=0.1)


def test_rare_draws_that_level_off_widen_nothing():
    assert spacing(lambda x, z: np.tanh(x) * (z > 2.5), 0.0) < 3


def test_a_level_with_too_few_draws_to_show_the_mean_widens_nothing():
    def sample(x):
        return [np.tanh(x + NOISE[:256]) / 100, 10 * np.sin(1e3 * NOISE[:4] + x * NOISE[4:8])]

    start = np.zeros(1)
    ladder = Neighbourhood(sample, start, sample(start), lambda rows: rows, 256, 2.0**-52).climb(np.eye(1))
    assert ladder.linearity.range[0] <= 3.01 * ladder.reach.step[0]


@given(st.sampled_from(NOISY), st.floats(-12, 12), st.floats(-1e4, 1e4))
def test_the_spacing_follows_the_unit_and_ignores_the_origin(name, log_unit, shift):
    draw, x, _ = CASES[name]
    unit = 10**log_unit
    assert spacing(draw, x, origin=shift * unit, unit=unit) / unit == pytest.approx(spacing(draw, x), rel=1e-3)


@pytest.mark.parametrize("value", [0, 1e-9, 1e-3])
def test_an_output_with_no_noise_does_not_narrow_the_differences_of_one_that_jumps(value):
    def both(x, z):
        return np.hstack([0.9 - (z <= x), x - 1.28 + value + 0 * z])

    assert 0.05 < spacing(both, 1.28) < 0.6


def test_one_draw_that_jumps_early_does_not_set_the_reach():
    """The draws are those of 0.9 - (z <= x), but for one that jumps a millionth away from x."""

    def draw(x, z):
        return 0.9 - (np.vstack([[1.28 + 1e-6], z[1:]]) <= x)

    for origin in np.geomspace(1, 1e4, 9):
        assert 0.1 < spacing(draw, 1.28, origin=origin) < 0.6


@pytest.mark.parametrize("origin", [1e3, 1e4, 1e5])
def test_jumps_of_an_output_far_from_its_origin_are_felt(origin):
    assert 0.1 < spacing(lambda x, z: np.float32(origin) + (z > x), 1.0, dtype=np.float32) < 1


def test_a_line_with_no_noise_gets_a_spacing_of_moderate_size():
    assert 1e-3 < spacing(lambda x, z: 2 * x + 0 * z, 1.0) < 100


def test_an_input_that_changes_nothing_is_not_felt():
    assert not around(lambda x, z: z + 0 * np.tanh(x), 1.0).climb(np.eye(1)).is_felt


@pytest.mark.parametrize("origin, is_unresolved", [(1e3, False), (1e9, True)])
def test_floats_that_are_coarser_than_f_are_found_out(origin, is_unresolved):
    bump = around(lambda x, z: np.exp(-(x**2)) + 0.1 * z, 0.4, origin=origin, dtype=np.float32)
    assert bump.climb(np.eye(1)).is_unresolved[0] == is_unresolved


def test_a_stencil_that_a_bound_cuts_gives_the_gradient_and_no_second_difference_of_a_plane():
    gradient = np.array([2.0, -3e6])
    stencil = Stencil.on_axes(np.array([0.1, 5e-7]), np.array([0.3, 1e-6]), lambda rows: rows.clip(0))
    changes = (stencil.ends - stencil.x) @ gradient
    np.testing.assert_allclose(stencil.gradient_of(changes), gradient)
    np.testing.assert_allclose((stencil.second_difference_weights() * changes.reshape(2, 2)).sum(axis=0), 0, atol=1e-12)


def test_second_derivatives_along_turned_axes_of_very_different_lengths():
    hessian = np.array([[2.0, 3e4], [3e4, -5e8]])
    directions = np.array([[1, 1e-4], [1e-3, -1e-7]])
    stencil = stencil_within(np.array([1.0, 2e-4]), directions, np.array([0.1, 1e-8]), lambda rows: rows)
    np.testing.assert_allclose(second_derivatives(stencil, (stencil.ends @ hessian)[..., None])[..., 0], hessian)
