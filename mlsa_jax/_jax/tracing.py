"""A user's function as it is at this moment: a program, by which compiled code is found, and its constants, as data.

Nothing short of running a Python function tells what it now computes, since it may read globals, closures and arrays
that have changed. So every call of an entry point traces it again, in three steps:

1. A `Recording` runs the function once, and keeps its jaxpr.
2. `fingerprints.survey` takes that apart into a fingerprint and constants.
3. The fingerprint finds a `Program`. If it is new, the jaxpr is traced once more, with the constants as inputs.

The result is a `Traced`: a function, and a pytree whose leaves are the constants. As an argument of a jitted function
it compiles again only if its program has changed.
"""

import contextlib
import contextvars
import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import numpy as np

from . import caches, fingerprints, meshes, versions
from .constants import evaluate
from .fingerprints import Rules, Survey
from .jaxprs import AnyJaxpr, bare, constants_of
from .trees import Array, PyTree, is_traced, pytree, static

ORDERS = 2  # the most derivatives that are taken of a user's function: `minimize` differentiates a gradient


class Program:
    """The code of a traced function. Equal traces give the same object, for as long as the cache holds it.

    Attributes:
        fingerprint: What programs are compared by.
        function: The code, as `function(constants, *inputs)`. A program has none until it is defined.
        jaxpr: The same code, to be read and not run.
        rules: The kinds of custom derivative rule in it.
        is_repeated: Whether a later trace has given this program again.
    """

    function: Callable[..., PyTree]
    jaxpr: AnyJaxpr

    def __init__(self, fingerprint: Hashable) -> None:
        self.fingerprint = fingerprint
        self.rules = Rules.NONE
        self.is_defined = False
        self.is_repeated = False

    def define(self, function: Callable[..., PyTree], jaxpr: AnyJaxpr, rules: Rules) -> None:
        """Give the program its code, in place of any that it had."""
        self.function = function
        self.jaxpr = bare(jaxpr)
        self.rules = rules
        self.is_defined = True

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Program) and self.fingerprint == other.fingerprint)


_cached_program = caches.remembered(Program)


@pytree
@dataclasses.dataclass(frozen=True)
class Traced:
    """A function that is a pytree. Its leaves are the values that it closed over, traced ones among them."""

    constants: tuple[Array, ...]
    program: Program = static()

    def __call__(self, *inputs: PyTree) -> PyTree:
        """Return the function's result, for inputs of the types that it was traced with."""
        return self.program.function(self.constants, *inputs)


def traced_functions(tree: PyTree) -> list[Traced]:
    """Return the traced functions that a pytree holds."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Traced))
    return [node for node in nodes if isinstance(node, Traced)]


def types_of(tree: PyTree) -> PyTree:
    """Return a pytree with the shape, dtype and weakness of each leaf in place of its value, and with no sharding."""

    def type_of(leaf: Any) -> jax.ShapeDtypeStruct:
        aval = leaf if isinstance(leaf, jax.ShapeDtypeStruct) else jax.typeof(leaf)
        return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)

    return jax.tree.map(type_of, tree)


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """Trace matrix products and convolutions at full precision, unless the user has chosen another.

    By default a GPU rounds their float32 factors to 10 bits. That is a bias, which no draws or levels remove.
    """
    with jax.default_matmul_precision(versions.setting("jax_default_matmul_precision") or "highest"):
        yield


# Inside `past_jax_caches`, the setting of the default device that held outside it.
_usual_device: contextvars.ContextVar[Any] = contextvars.ContextVar("usual_device")


@contextlib.contextmanager
def past_jax_caches() -> Iterator[None]:
    """Trace apart from the traces that JAX has kept, such as those of a user's jitted functions.

    JAX keeps them by the default device, among other settings. Another name for the same device changes nothing else.
    """
    usual = versions.setting("jax_default_device")  # a device, the name of a platform, or None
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

    Attributes:
        jaxpr: The function's jaxpr, with the arrays that it closes over.
        outputs: The function's result, with shapes and dtypes in place of the values.
    """

    @full_precision()
    def __init__(
        self, function: Callable[..., PyTree], *examples: PyTree, hold: Callable[[Array], Array] = lambda array: array
    ) -> None:
        self._function = function
        self._examples = types_of(examples)
        closed, self.outputs = meshes.record(function, self._examples)
        # While the object lives in which JAX gave a NumPy array 32 bits, it stands for that array in every trace, and
        # hides an edit in place. A plain view of its numbers lets it go.
        arrays = [np.asarray(each) if isinstance(each, np.ndarray) else each for each in closed.consts]
        self.jaxpr: AnyJaxpr = closed.replace(consts=list(map(hold, arrays)))
        self._structure = jax.tree.structure(self.outputs)
        self._for_all_orders: Traced | None = None  # known once the function has been found to have no custom rule

    @full_precision()
    def traced(self, orders: int = ORDERS, lasting: bool = False) -> Traced:
        """Return the function, good for so many orders of derivatives. Each takes time where there are custom rules.

        It is `lasting` if it must outlive the traced values that it closes over.
        """
        if self._for_all_orders is not None:
            return self._for_all_orders
        survey = fingerprints.survey(self.jaxpr, orders)
        fingerprint, rules, has_escaped = survey.description
        _refuse_references(survey.constants.arrays)
        must_be_data = lasting and is_traced(survey.constants.arrays)
        if has_escaped and not must_be_data:
            return self._as_itself(fingerprint)

        name = fingerprint, self._structure
        program = Program(name) if has_escaped else _cached_program(name)
        program.is_repeated = program.is_defined
        constants = survey.constants.packed()
        if not program.is_defined or rules:  # an earlier trace's rules may read what has since changed
            jaxpr = self._with_constants_as_inputs(survey, constants)
            program.define(functools.partial(_run, jaxpr, self._structure), jaxpr, rules)
        traced = Traced(constants, program)
        if not rules:
            self._for_all_orders = traced
        return traced

    def _with_constants_as_inputs(self, survey: Survey, constants: tuple[Array, ...]) -> AnyJaxpr:
        """Return the function's jaxpr with further inputs before its own, which take the place of its constants."""

        def explicit(packed: tuple[Array, ...], *inputs: PyTree) -> list[Array]:
            return evaluate(self.jaxpr, survey.slots, survey.constants, packed, *jax.tree.leaves(inputs))

        return jax.make_jaxpr(explicit)(types_of(constants), *self._examples)

    def _as_itself(self, fingerprint: Hashable) -> Traced:
        """Return a traced function that runs the Python function again, and whose program is equal to no other.

        That is for one whose derivative rule closes over a value of the trace. Only the function itself can then be
        differentiated, and the code for that serves no other trace.
        """

        def function(constants: tuple[Array, ...], *inputs: PyTree) -> PyTree:
            return self._function(*inputs)

        program = Program((fingerprint, fingerprints.whole(self.jaxpr), object()))
        program.define(function, self.jaxpr, Rules.LIVE)
        return Traced((), program)


def _refuse_references(arrays: list[Array]) -> None:
    """Refuse a function if a mutable reference is among the arrays that it closes over."""
    if any(isinstance(each, jax.Ref) for each in arrays):
        raise TypeError(
            "The function closes over a mutable jax.Ref, but it must be pure. Read the value first, with ref[...], "
            "and close over that or pass it in args."
        )


def _run(jaxpr: AnyJaxpr, structure: Any, *inputs: PyTree) -> PyTree:
    """Return a jaxpr's outputs for the leaves of these inputs, as a pytree of this structure."""
    return structure.unflatten(jax.core.eval_jaxpr(bare(jaxpr), constants_of(jaxpr), *jax.tree.leaves(inputs)))


def trace(function: Callable[..., PyTree], *examples: PyTree) -> Traced:
    """Return a function as it is at this moment, for inputs with the shapes and dtypes of the examples."""
    return Recording(function, *examples).traced()


def shared(function: Callable[..., Any]) -> Callable[..., Any]:
    """Decorate a builder's code, whose arguments hold traced functions, so that equal ones share one trace of it.

    That trace would keep the rules of the functions that it first met. So those with live rules do not share.
    """
    jitted = caches.jit(function)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        if any(Rules.LIVE in each.program.rules for each in traced_functions(arguments)):
            return function(*arguments)
        # A builder's own code is not in doubt, so `past_jax_caches` need not trace it again.
        device = _usual_device.get(versions.setting("jax_default_device"))
        with jax.default_device(device):
            return jitted(*arguments)

    return call
