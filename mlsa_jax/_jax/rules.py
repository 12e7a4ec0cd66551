"""Tools for writing derivative rules: which inputs move, and linear maps that reverse mode can transpose."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from .trees import Array, PyTree, is_float, is_traced


def linear_map(
    forward: Callable[[Array], Array], backward: Callable[[Array], Array], vector: Array, size: int
) -> Array:
    """Return `forward(vector)`, a linear map to `size` numbers, whose transpose in reverse mode is `backward`.

    JAX cannot transpose a loop of traced length by itself. Its one public operation that takes a transpose and also
    works under `vmap` is the linear solve, so the map is passed as the "solution" of a square system that holds it as a
    block. That system's matrix would matter only to second derivatives, which `first_order` rules out.
    """
    given = vector.size
    zeros = jnp.zeros(size, vector.dtype)

    def solve(_: Any, both: Array) -> Array:
        return jnp.concatenate([jnp.zeros(given, both.dtype), forward(both[:given])])

    def solve_transposed(_: Any, both: Array) -> Array:
        return jnp.concatenate([backward(both[given:]), zeros])

    right = jnp.concatenate([vector, zeros])
    return jax.lax.custom_linear_solve(lambda both: both, right, solve, solve_transposed)[given:]


@jax.custom_jvp
def first_order(tree: PyTree) -> PyTree:
    """Return the inputs of a derivative rule unchanged, and refuse to differentiate that rule in turn."""
    return tree


@first_order.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise TypeError(
        "mlsa_jax gives first derivatives only. For a second, take a difference of first derivatives with one key."
    )


def _joined(leaves: Sequence[Any], dtype: Any) -> Array:
    """Return the numbers of these leaves as one vector, which may be empty."""
    return jnp.concatenate([jnp.zeros(0, dtype), *(jnp.ravel(leaf).astype(dtype) for leaf in leaves)])


def flat_leaves(tree: PyTree, which: tuple[int, ...], dtype: Any) -> Array:
    """Return the leaves of a pytree that are numbered in `which`, as one vector."""
    leaves = jax.tree.leaves(tree)
    return _joined([leaves[i] for i in which], dtype)


def substitute(leaves: list[Any], which: tuple[int, ...], vector: Array) -> list[Any]:
    """Return `leaves`, with those that are numbered in `which` read from a flat vector."""
    leaves = list(leaves)
    start = 0
    for i in which:
        old = leaves[i]
        leaves[i] = vector[start : start + old.size].reshape(old.shape).astype(old.dtype)
        start += old.size
    return leaves


class Moving:
    """Some leaves of a pytree, by default those that carry a tangent, as one flat `point` with its `tangent`."""

    def __init__(self, primals: PyTree, tangents: PyTree, dtype: Any, which: tuple[int, ...] | None = None) -> None:
        leaves, self.treedef = jax.tree.flatten(primals)
        self.leaves = [jnp.asarray(leaf) if isinstance(leaf, float) else leaf for leaf in leaves]
        given = self.treedef.flatten_up_to(tangents)
        carried = {
            i: tangent
            for i, (leaf, tangent) in enumerate(zip(self.leaves, given, strict=True))
            if is_float(leaf) and not isinstance(tangent, SymbolicZero)
        }
        self.which = tuple(carried) if which is None else which
        self.point = _joined([self.leaves[i] for i in self.which], dtype)
        self.tangent = _joined([carried.get(i, np.zeros(np.shape(self.leaves[i]))) for i in self.which], dtype)

    def at(self, vector: Array, leaves: list[Any] | None = None) -> tuple[Any, Array]:
        """Return the pytree, which is (field, x), with `vector` in place of the moving leaves."""
        return self.treedef.unflatten(substitute(leaves or self.leaves, self.which, vector))


def with_derivative(rule: Callable[[PyTree, PyTree], PyTree], value: PyTree, inputs: PyTree) -> PyTree:
    """Return `value` with the tangent `rule(inputs, their tangents)`. An input that is still has a `SymbolicZero`."""
    if not is_traced(inputs):
        return value

    @jax.custom_jvp
    def attach(value: PyTree, inputs: PyTree) -> PyTree:
        return value

    def jvp(primals: Any, tangents: Any) -> Any:
        return primals[0], rule(first_order(primals[1]), tangents[1])

    attach.defjvp(jvp, symbolic_zeros=True)
    return attach(value, inputs)


def no_tangent(tree: PyTree) -> PyTree:
    """Return the tangent that says that no leaf of a pytree moves."""
    return jax.tree.map(lambda leaf: SymbolicZero(jax.typeof(leaf).to_tangent_aval()), tree)
