"""The equation that an answer solves, for each kind of problem.

An answer is a zero of its *optimality residual* g(theta), up to the Lagrange multipliers of any constraints. Newton's
step, the error bars and the implicit function theorem all rest on g and on minus its Jacobian, the *stiffness*.

| Problem | Residual g | Stiffness |
| --- | --- | --- |
| A root of f, or a minimum where f is minus the gradient | f | -J |
| The least of half the squares of W (f - y) | -J' W'W (f - y) | J' W'W J + curvature |

Both have the form g = A(J) p(f). The *pull* p is affine in f, and the matrix A carries it from the outputs to theta. A
fit's *curvature* is the sum over the outputs of the pull times that output's second derivatives.

On the host, arrays may have further leading axes, and may be complex.
"""

import abc
import dataclasses

from .._jax.trees import Array, matmul, namespace, pytree
from .weights import pulled, weighed


class Optimality(abc.ABC):
    """The optimality residual of one kind of problem. A Jacobian is by output and parameter."""

    @abc.abstractmethod
    def pull(self, value: Array) -> Array:
        """Return p, given the value of f."""

    @abc.abstractmethod
    def pull_change(self, changes: Array) -> Array:
        """Return the change in p for each row of changes in f."""

    @abc.abstractmethod
    def carrier(self, jacobian: Array) -> Array:
        """Return A, by parameter and output."""

    @abc.abstractmethod
    def stiffness(self, jacobian: Array, curvature: Array = None) -> Array:
        """Return minus the Jacobian of g. For a fit with no `curvature`, that is the Gauss-Newton matrix."""

    def residual(self, value: Array, jacobian: Array) -> Array:
        """Return g."""
        return matmul(self.carrier(jacobian), self.pull(value)[..., None])[..., 0]

    def residual_change(self, changes: Array, jacobian: Array) -> Array:
        """Return the change in g for each row of changes in f, while the Jacobian stays as it is."""
        return matmul(self.pull_change(changes), self.carrier(jacobian).swapaxes(-1, -2))


@pytree
@dataclasses.dataclass(frozen=True)
class Zero(Optimality):
    """The answer is a zero of f itself."""

    def pull(self, value: Array) -> Array:
        return value

    def pull_change(self, changes: Array) -> Array:
        return changes

    def carrier(self, jacobian: Array) -> Array:
        xp = namespace(jacobian)
        return xp.broadcast_to(xp.eye(jacobian.shape[-1], dtype=jacobian.dtype), jacobian.shape)

    def stiffness(self, jacobian: Array, curvature: Array = None) -> Array:
        return -jacobian


@pytree
@dataclasses.dataclass(frozen=True)
class LeastSquares(Optimality):
    """The answer minimises the squares of the weights times f - target."""

    target: Array
    weights: Array  # a vector, which stands for a diagonal matrix, or a full one

    def pull(self, value: Array) -> Array:
        return self.pull_change(value - self.target)

    def pull_change(self, changes: Array) -> Array:
        return pulled(self.weights, changes, matmul)

    def carrier(self, jacobian: Array) -> Array:
        return -jacobian.swapaxes(-1, -2)

    def stiffness(self, jacobian: Array, curvature: Array = None) -> Array:
        weighted = weighed(self.weights, jacobian.swapaxes(-1, -2), matmul)
        gauss_newton = matmul(weighted, weighted.swapaxes(-1, -2))
        return gauss_newton if curvature is None else gauss_newton + curvature

    def curvature(self, value: Array, second_derivatives: Array) -> Array:
        """Return the pull's sum over second derivatives, whose last three axes are two inputs and the output."""
        return matmul(second_derivatives, self.pull(value)[..., None, :, None])[..., 0]
