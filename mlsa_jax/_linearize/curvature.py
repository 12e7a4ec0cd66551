"""Second derivatives of f, from differences of its Jacobian with common random numbers.

The differences run along the principal axes of a fit's Gauss-Newton matrix. Along the axes of theta, a narrow valley
would magnify their errors, since the small curvature along it would be a difference of large ones.
"""

from .._jax.trees import Array, matmul, namespace
from .stencil import Projector, Stencil


def stencil_within(x: Array, directions: Array, spacing: Array, project: Projector) -> Stencil:
    """Return the stencil along these rows, each as long as it can be while no parameter moves past its spacing."""
    xp = namespace(directions, spacing)
    lengths = xp.max(xp.abs(directions) / spacing[None], axis=1, keepdims=True)
    return Stencil.along(x, directions / lengths, project)


def principal_axes(matrix: Array) -> Array:
    """Return, as rows, the axes of a positive definite matrix, in the units that give it a diagonal of ones."""
    xp = namespace(matrix)
    unit = xp.diagonal(matrix) ** -0.5
    return xp.linalg.eigh(matrix * xp.outer(unit, unit))[1].T * unit[None]


def along_moves(stencil: Stencil, gradients: Array) -> Array:
    """Return the symmetric second derivatives of some functions along each pair of the stencil's moves.

    `gradients` holds their gradients at the stencil's ends: by end, then by parameter, and then by function. The
    result is by move, move and function.
    """
    count = len(stencil.ahead)
    changes = gradients[:count] - gradients[count:]
    along = matmul(stencil.spans[None], changes)
    return (along + along.swapaxes(0, 1)) / 2


def second_derivatives(stencil: Stencil, gradients: Array) -> Array:
    """Return the same along each pair of parameters."""
    to_gradient = stencil.to_gradient
    by_function = along_moves(stencil, gradients).transpose(2, 0, 1)
    return matmul(matmul(to_gradient[None], by_function), to_gradient.T[None]).transpose(1, 2, 0)
