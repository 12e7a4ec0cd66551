"""The gain and the check of a tuned `minimize` do not depend on the origin or the unit of a parameter."""

import numpy as np
import pytest

import mlsa_jax as mlsa
from mlsa_jax._domains.constraints import flat_projection
from mlsa_jax._linearize.linearization import Errors, Linearization
from mlsa_jax._linearize.optimality import Zero
from mlsa_jax._problem.layout import Layout
from mlsa_jax._schemes.appraisal import Appraisal
from mlsa_jax._schemes.methods import Tuned, TunedMinimum
from mlsa_jax._schemes.tuned_minimum import across_face, check_minimum, step_across


@pytest.mark.parametrize("unit", [1, 1e-8, 1e8])
def test_the_unit_of_a_free_parameter_has_no_say_across_the_face(unit):
    scale = np.array([unit, 1, 1])
    newton_gain = np.array([[2, 1, 0], [1, 2, 0], [0, 0, 0]]) * np.outer(scale, scale)
    across = across_face(newton_gain, scale)
    np.testing.assert_allclose(across, np.diag([0, 0, 1]), atol=1e-12)
    step = step_across(across, jacobian_rows=0 * across, gradient=np.array([0, 0, 3]), spread=1 / scale, scale=scale)
    assert step == pytest.approx(1 / 4)


@pytest.mark.parametrize("origin", [0, 1000])
def test_a_misplaced_minimum_is_seen_wherever_the_origin_is(origin):
    """The gain turns a multiplier that would move theta along the edge into one that is normal to it."""
    layout, x = Layout.of(np.float32([origin, origin + 1]), "theta")
    domain = flat_projection(mlsa.Box(origin, origin + 2), layout)
    zeros = np.zeros(2, np.float32)
    linear = Linearization(Zero(), x, zeros, np.float32([-0.1, 0]), x, Errors(zeros[None] + 1e-3, zeros))
    minimum = TunedMinimum(x, np.zeros((2, 2), np.float32), zeros + 1e-3)

    def misses(gain):
        method = Tuned(np.float32(gain), (1.0,), 0.0, zeros, minimum=minimum)
        return check_minimum(method, domain, Appraisal(linear, np.False_, zeros))[1]

    assert misses([[2, 1], [1, 2]]) and not misses(np.eye(2))
