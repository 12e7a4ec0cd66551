"""Tools for derivative rules."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from .trees import Array, PyTree, is_float, is_traced, matmul


def linear_map(
    forward: Callable[[Array], Array], backward: Callable[[Array], Array], vector: Array, size: int
) -> Array:
    """`forward(vector)`, a linear map to `size` numbers, whose transpose in reverse mode is `backward`.

    JAX cannot transpose a loop of traced length by itself. Its one public operation that takes a transpose and also
    works under `vmap` is the linear solve, so the map is passed as the "solution" of a square system that holds it as a
    block. That system's matrix would matter only to second derivatives, which `first_order` rules out.
    """
    given, zeros = vector.size, jnp.zeros(size, vector.dtype)
    solve = lambda _, both: jnp.concatenate([jnp.zeros(given, both.dtype), forward(both[:given])])
    transposed = lambda _, both: jnp.concatenate([backward(both[given:]), zeros])
    return jax.lax.custom_linear_solve(lambda both: both, jnp.concatenate([vector, zeros]), solve, transposed)[given:]


@jax.custom_jvp
def first_order(tree: PyTree) -> PyTree:
    """The identity, for the inputs of a derivative rule that is not itself differentiable."""
    return tree


@first_order.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise TypeError(
        "mlsa_jax gives first derivatives only. For a second, take a difference of first derivatives with one key."
    )


class Moving:
    """Some leaves of a pytree, by default those that carry a tangent, as one flat vector."""

    def __init__(self, primals: PyTree, tangents: PyTree, dtype: Any, which: tuple[int, ...] | None = None) -> None:
        leaves, self.treedef = jax.tree.flatten(primals)
        self.leaves = [jnp.asarray(leaf) if isinstance(leaf, float) else leaf for leaf in leaves]
        given = self.treedef.flatten_up_to(tangents)
        pairs = enumerate(zip(self.leaves, given, strict=True))
        carried = [i for i, (leaf, tangent) in pairs if is_float(leaf) and not isinstance(tangent, SymbolicZero)]
        self.which = tuple(carried) if which is None else which

        def join(leaves: list[Any]) -> Array:
            return jnp.concatenate([jnp.zeros(0, dtype), *(jnp.ravel(leaves[i]).astype(dtype) for i in self.which)])

        self.point = join(self.leaves)
        self.tangent = join([given[i] if i in carried else np.zeros(np.shape(a)) for i, a in enumerate(self.leaves)])

    def at(self, vector: Array, leaves: list[Any] | None = None) -> tuple[Any, Array]:
        """(field, x), with `vector` in place of the moving leaves."""
        return self.treedef.unflatten(substitute(leaves or self.leaves, self.which, vector))


def with_derivative(rule: Callable[[PyTree, PyTree], PyTree], value: PyTree, inputs: PyTree) -> PyTree:
    """`value`, whose tangent is `rule(inputs, their tangents)`. An input that is still has a `SymbolicZero`."""

    @jax.custom_jvp
    def attach(value: PyTree, inputs: PyTree) -> PyTree:
        return value

    def jvp(primals: Any, tangents: Any) -> Any:
        return primals[0], rule(first_order(primals[1]), tangents[1])

    attach.defjvp(jvp, symbolic_zeros=True)
    return attach(value, inputs) if is_traced(inputs) else value


def substitute(leaves: list[Any], which: tuple[int, ...], vector: Array) -> list[Any]:
    """`leaves`, with those numbered in `which` read from a flat vector."""
    leaves, start = list(leaves), 0
    for i in which:
        leaves[i] = vector[start : start + leaves[i].size].reshape(leaves[i].shape).astype(leaves[i].dtype)
        start += leaves[i].size
    return leaves


def no_tangent(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: SymbolicZero(jax.typeof(leaf).to_tangent_aval()), tree)


def krylov_solve(operator: Callable[[Array], Array], right: Array, memory: int = 32, limit: int = 400) -> Array:
    """The solution of operator(x) = right by least residuals, with one product in the code. NaN if it is not reached.

    The new direction is the residual, or after a poor step the last product (Jiranek and Rozloznik, 2010).
    """
    norm = jnp.linalg.norm(right)
    memory = max(2, min(memory, right.size, (1 << 26) // right.size))

    def iterate(state: tuple[Array, ...]) -> tuple[Array, ...]:
        i, x, residual, direction, directions, products = state
        product = operator(direction)
        for _ in range(2):
            overlap = matmul(products, product)
            product, direction = product - matmul(overlap, products), direction - matmul(overlap, directions)
        length = jnp.linalg.norm(product)
        product, direction = product / length, direction / length
        gain = jnp.sum(product * residual)
        x, residual = x + gain * direction, residual - gain * product
        following = jnp.where(
            jnp.abs(gain) > 0.1 * jnp.linalg.norm(residual), residual / jnp.linalg.norm(residual), product
        )
        return (
            i + 1,
            x,
            residual,
            following,
            directions.at[i % memory].set(direction),
            products.at[i % memory].set(product),
        )

    unit, empty = right / jnp.where(norm > 0, norm, 1), jnp.zeros((memory, right.size), right.dtype)
    unfinished = lambda state: (state[0] < limit) & (jnp.linalg.norm(state[2]) > 1e-4)
    _, x, residual, *_ = jax.lax.while_loop(unfinished, iterate, (jnp.int32(0), 0 * unit, unit, unit, empty, empty))
    return jnp.where(jnp.linalg.norm(residual) <= 2e-3, norm * x, jnp.nan)
