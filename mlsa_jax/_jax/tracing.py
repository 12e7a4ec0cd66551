"""A user's function as it is at this moment: a program, by which compiled code is found, and its constants, as data.

Nothing short of running a Python function tells what it now computes. So every call of an entry point traces it again.
"""

import contextlib
import contextvars
import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import numpy as np

from . import caches, jaxprs, meshes
from .trees import Array, PyTree, is_traced, pytree, static

ORDERS = 2  # the most derivatives that are taken of a user's function: `minimize` differentiates a gradient


@dataclasses.dataclass(eq=False)
class Program:
    """`function(constants, *inputs)`. Equal traces give the same object, for as long as the cache holds it."""

    fingerprint: Hashable
    function: Callable[..., PyTree] | None = None
    jaxpr: Any = None  # to be read, not run
    repeated: bool = False  # a later trace has given it again
    rules: jaxprs.Rules = jaxprs.Rules.NONE

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Program) and self.fingerprint == other.fingerprint)


@pytree
@dataclasses.dataclass(frozen=True)
class Traced:
    """A function that is a pytree. Its leaves are the values that it closed over, traced ones among them."""

    constants: tuple[Array, ...]
    program: Program = static()

    def __call__(self, *inputs: PyTree) -> PyTree:
        assert self.program.function is not None
        return self.program.function(self.constants, *inputs)


_program = caches.remembered(Program)


def types_of(tree: PyTree) -> PyTree:
    """Shapes and dtypes in place of the values."""

    def type_of(leaf: Any) -> jax.ShapeDtypeStruct:
        aval = leaf if isinstance(leaf, jax.ShapeDtypeStruct) else jax.typeof(leaf)
        return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)

    return jax.tree.map(type_of, tree)


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """For matrix products and convolutions, unless the user has chosen another precision.

    By default a GPU rounds their float32 factors to 10 bits. That is a bias, which no draws or levels remove.
    """
    with jax.default_matmul_precision(jax.config.jax_default_matmul_precision or "highest"):  # type: ignore[attr-defined]
        yield


_usual_device: contextvars.ContextVar[Any] = contextvars.ContextVar("usual_device")


@contextlib.contextmanager
def past_jax_caches() -> Iterator[None]:
    """Trace apart from the traces that JAX has kept, such as those of a user's jitted functions.

    JAX keeps them by the default device, among other settings. Another name for the same device changes nothing else.
    """
    usual = jax.config.jax_default_device  # type: ignore[attr-defined]
    alias = usual.platform if isinstance(usual, jax.Device) else jax.local_devices(backend=usual)[0]
    token = _usual_device.set(usual)
    try:
        with jax.default_device(alias):
            yield
    finally:
        _usual_device.reset(token)


class Recording:
    """One run of `function`, on inputs with the shapes and dtypes of the examples.

    `hold` gives what to keep in place of each array that the function closes over.
    """

    @full_precision()
    def __init__(
        self, function: Callable[..., PyTree], *examples: PyTree, hold: Callable[[Array], Array] = lambda array: array
    ) -> None:
        self.function, self.examples = function, types_of(examples)
        closed, outputs = meshes.record(function, self.examples)
        # While the object lives in which JAX gave a NumPy array 32 bits, it stands for that array in every trace, and
        # hides an edit in place. A plain view of its numbers lets it go.
        plain = (np.asarray(each) if isinstance(each, np.ndarray) else each for each in closed.consts)
        self.closed = closed.replace(consts=list(map(hold, plain)))
        self.outputs, self.structure = outputs, jax.tree.structure(outputs)
        self._ruleless: Traced | None = None

    @full_precision()
    def traced(self, orders: int = ORDERS, lasting: bool = False) -> Traced:
        """The function, good for so many orders of derivatives. Each takes time where there are custom rules.

        It is `lasting` if it must outlive the traced values that it closes over.
        """
        if self._ruleless is not None:
            return self._ruleless
        fingerprint, found = jaxprs.survey(self.closed, orders)
        if any(isinstance(each, jax.Ref) for each in found.arrays):
            raise TypeError(
                "The function closes over a mutable jax.Ref, but it must be pure. Read the value first, with ref[...], "
                "and close over that or pass it in args."
            )
        if found.escaped and not (lasting and is_traced(found.arrays)):
            # Only the function itself can be differentiated, and the code for that serves no other trace.
            name = fingerprint, jaxprs.whole(self.closed), object()
            itself = lambda _, *inputs: self.function(*inputs)
            return Traced((), Program(name, itself, self.closed.jaxpr, rules=jaxprs.Rules.LIVE))

        # The floats go in one vector for each dtype, which is cheaper to pass than each by itself.
        vectors: dict[np.dtype, list[np.ndarray]] = {}
        places = []
        for _, value in found.floats.values():
            vectors.setdefault(value.dtype, []).append(value)
            places.append((len(found.arrays) + list(vectors).index(value.dtype), len(vectors[value.dtype]) - 1))
        arrays = (each if isinstance(each, jax.Array) else np.asarray(each) for each in found.arrays)
        constants = (*arrays, *map(np.array, vectors.values()))

        def explicit(constants: tuple[Array, ...], *inputs: PyTree) -> list[Array]:
            read = lambda vector, index: jax.lax.index_in_dim(constants[vector], index, keepdims=False)
            floats = (functools.partial(read, *places[number]) for number in found.uses)
            return jaxprs.rebuilt(self.closed, iter(constants), floats)(*jax.tree.leaves(inputs))

        program = (Program if found.escaped else _program)((fingerprint, self.structure))
        program.repeated, program.rules = program.function is not None, found.rules
        if program.function is None or found.rules:  # an earlier trace's rules may read what has since changed
            opened = jax.make_jaxpr(explicit)(types_of(constants), *self.examples)
            program.jaxpr, program.function = opened.jaxpr, functools.partial(_run, opened, self.structure)
        traced = Traced(constants, program)
        self._ruleless = None if found.rules else traced
        return traced


def trace(function: Callable[..., PyTree], *examples: PyTree) -> Traced:
    return Recording(function, *examples).traced()


def shared(function: Callable[..., Any]) -> Callable[..., Any]:
    """A builder's code, whose arguments hold traced functions. Equal ones share one trace of it, as under `jit`.

    That trace would keep the rules of the functions that it first met. So those with live rules do not share.
    """
    cached, is_function = caches.jit(function), lambda node: isinstance(node, Traced)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        functions = filter(is_function, jax.tree.leaves(arguments, is_function))
        if any(jaxprs.Rules.LIVE in each.program.rules for each in functions):
            return function(*arguments)
        # A builder's own code is not in doubt, so `past_jax_caches` need not trace it again.
        with jax.default_device(_usual_device.get(jax.config.jax_default_device)):  # type: ignore[attr-defined]
            return cached(*arguments)

    return call


def _run(closed: Any, structure: Any, *inputs: PyTree) -> PyTree:
    return structure.unflatten(jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *jax.tree.leaves(inputs)))
