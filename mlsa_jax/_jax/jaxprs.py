"""The structure of a jaxpr, as the kinds of operation that the visitor of `visitor.py` meets.

A jaxpr is a list of equations, each of which applies a primitive to variables and literals. Some primitives hold inner
jaxprs, which are called bodies here: the step of a scan, the branches of a `cond`, the code of a jitted function. Which
primitives do, where they keep their bodies and how they pass their operands to them is known to this module alone.
`operation_of` sorts each equation into one of these kinds:

    Operation
        Plain           arithmetic, which its name describes
        Control         one that can be applied again with other bodies
            Call, Checkpoint, Scan, While, Cond
        CustomRule      a function with a derivative or a batching rule of its own
        Unknown         anything else that has bodies

A primitive that a later JAX adds, or one that lacks a parameter which is read here, is `Unknown`.
"""

from __future__ import annotations

import abc
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Generic, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

from . import marks, versions
from .trees import Array

if TYPE_CHECKING:
    from jax.extend.core import ClosedJaxpr

AnyJaxpr: TypeAlias = "Jaxpr | ClosedJaxpr"  # with or without the values of its constants
Atom: TypeAlias = Var | Literal
Function: TypeAlias = Callable[..., list[Array]]  # stands for a body: flat arrays in, a list of arrays out
V = TypeVar("V")  # what an analysis knows of a variable


def is_jaxpr(value: object) -> bool:
    """Say whether a value is a jaxpr, with or without its constants."""
    return hasattr(value, "eqns")


def bare(jaxpr: AnyJaxpr) -> Jaxpr:
    """Return a jaxpr without the values of its constants."""
    inner: Any = getattr(jaxpr, "jaxpr", jaxpr)
    return inner


def constants_of(jaxpr: AnyJaxpr) -> Sequence[Array]:
    """Return the arrays that a jaxpr closes over, without those of its bodies. A bare jaxpr has none."""
    return getattr(jaxpr, "consts", ())


def type_of(atom: Atom) -> Any:
    """Return JAX's type of a variable or a literal. That of an array has a shape and a dtype, but a token's has not."""
    return atom.aval


def shape_of(atom: Atom) -> tuple[int, ...]:
    """Return the shape of a variable or a literal, which is () if it is not an array."""
    return getattr(atom.aval, "shape", ())


def value_of(literal: Literal) -> np.ndarray:
    """Return the value of a literal, in the dtype that the jaxpr gives it."""
    return np.asarray(literal.val, type_of(literal).dtype)


def _jaxprs_among(parameters: Iterable[object]) -> list[AnyJaxpr]:
    """Return the jaxprs among the values of an equation's parameters, with those that a tuple holds."""
    found: list[Any] = []
    for value in parameters:
        if isinstance(value, tuple):
            found.extend(filter(is_jaxpr, value))
        elif is_jaxpr(value):
            found.append(value)
    return found


class Operation:
    """One equation of a jaxpr, with its bodies."""

    def __init__(self, equation: JaxprEqn, bodies: list[AnyJaxpr]) -> None:
        self.equation = equation
        self.name: str = equation.primitive.name
        self.parameters: dict[str, Any] = equation.params
        self.inputs: Sequence[Atom] = equation.invars
        self.outputs: Sequence[Var] = equation.outvars
        self.bodies = bodies

    @property
    def calls_back(self) -> bool:
        """Whether it runs Python code on the host."""
        return "callback" in self.name

    @property
    def is_foreign(self) -> bool:
        """Whether it runs code that no jaxpr shows, in Python or in a native library."""
        return self.calls_back or self.name == "ffi_call"

    @property
    def mark(self) -> marks.Mark | None:
        """The mark that a builder has left on it, if any."""
        return None

    def apply(self, operands: Sequence[Array]) -> list[Array]:
        """Return its results for these arrays, under the settings of JAX with which it was traced."""
        with self.equation.ctx.manager:
            return self.bind(operands, self.parameters)

    def bind(self, operands: Sequence[Array], parameters: dict[str, Any]) -> list[Array]:
        """Return its primitive's results for these arrays and parameters, under the present settings of JAX."""
        primitive = self.equation.primitive
        result = versions.bind(primitive, operands, parameters)
        return result if primitive.multiple_results else [result]

    def fixed_inputs(self, operands: Sequence[V]) -> list[Sequence[V]]:
        """Return, for each body, the operands that are its first inputs every time that it runs.

        Its further inputs change from one round of a loop to the next, or it is not known where they come from.
        """
        is_wrapper = len(self.bodies) == 1 and len(bare(self.bodies[0]).invars) == len(operands)
        return [operands if is_wrapper else [] for _ in self.bodies]


class Plain(Operation):
    """Arithmetic. It has no body, except that a scatter may hold one that combines two numbers."""


class Unknown(Operation):
    """An operation with bodies, of which it is not known how they are used."""

    @property
    def wrapped(self) -> AnyJaxpr | None:
        """Its only body, if that has an input for each operand and an output for each result, as `shard_map`'s has."""
        if len(self.bodies) != 1:
            return None
        body = bare(self.bodies[0])
        is_alike = len(body.invars) == len(self.inputs) and len(body.outvars) == len(self.outputs)
        return self.bodies[0] if is_alike else None


class CustomRule(Operation):
    """A call of a `custom_jvp`, a `custom_vjp` or a `custom_vmap`. Its body is the function, and its rule is Python."""

    @property
    def is_forward(self) -> bool:
        """Whether the rule gives a Jacobian-vector product."""
        return self.name == "custom_jvp_call"

    @property
    def is_reverse(self) -> bool:
        """Whether the rule gives a vector-Jacobian product, which rules out forward mode."""
        return self.name == "custom_vjp_call"

    @property
    def is_told_its_use(self) -> bool:
        """Whether the rule is told which of its inputs move, or which are batched. A batching rule always is."""
        return self.parameters.get("symbolic_zeros", True)

    @property
    def constant_count(self) -> int:
        """The number of its first operands that the function closes over, in which a derivative rule cannot move."""
        return self.parameters["num_consts"]


class Control(Operation, abc.ABC):
    """A call, a loop or a branch, which can be applied again with other functions in place of its bodies."""

    body_parameters: ClassVar[tuple[str, ...]] = ("jaxpr",)  # those that hold the bodies, in the order of `bodies`
    other_parameters: ClassVar[tuple[str, ...]] = ()  # the others that the class reads

    @property
    def can_be_rebuilt(self) -> bool:
        """Whether `apply_with` gives the same operation."""
        return True

    @abc.abstractmethod
    def apply_with(self, functions: Sequence[Function], operands: Sequence[Array]) -> list[Array]:
        """Return its results for these arrays, with one of the functions in place of each body."""


class Call(Control):
    """A call of a jitted function, whose body takes the operands as they are."""

    other_parameters = ("name",)

    @property
    def mark(self) -> marks.Mark | None:
        """The mark that the function's name carries, if any."""
        return marks.mark_in(self.parameters["name"] or "")

    def apply_with(self, functions: Sequence[Function], operands: Sequence[Array]) -> list[Array]:
        """Return the function's results. It is inlined, unless the call has a mark to keep."""
        (function,) = functions
        mark = self.mark
        if mark is not None:
            function = marks.marked(function, mark)
        return function(*operands)


class Checkpoint(Control):
    """A call of a function under `jax.checkpoint`, whose body takes the operands as they are."""

    other_parameters = ("prevent_cse", "policy")

    def apply_with(self, functions: Sequence[Function], operands: Sequence[Array]) -> list[Array]:
        """Return the function's results, under a checkpoint with the same policy."""
        (function,) = functions
        prevent_cse = bool(np.any(self.parameters["prevent_cse"]))  # there may be a flag for each operand
        return jax.checkpoint(function, prevent_cse=prevent_cse, policy=self.parameters["policy"])(*operands)


class ScanOperands(NamedTuple, Generic[V]):
    """The operands of a scan, in the order in which its body takes them."""

    constants: list[V]
    carry: list[V]
    rows: list[V]  # of each of which the body gets one slice in a round


class Scan(Control):
    """A `lax.scan`. Its body returns the new carry, and then one slice of each stacked result."""

    other_parameters = ("length", "reverse", "unroll")

    @property
    def length(self) -> int:
        """The number of its rounds."""
        return self.parameters["length"]

    def split(self, operands: Sequence[V]) -> ScanOperands[V]:
        """Return the operands by their roles.

        The roles are told from the shapes, which no release of JAX can change: whatever is scanned over, or stacked,
        has one more axis outside the body than inside it.
        """
        body = bare(self.bodies[0])
        carry_count = _count_of_equal_ranks(self.outputs, body.outvars)
        rows_start = _count_of_equal_ranks(self.inputs, body.invars)
        carry_start = rows_start - carry_count
        values = list(operands)
        return ScanOperands(values[:carry_start], values[carry_start:rows_start], values[rows_start:])

    def fixed_inputs(self, operands: Sequence[V]) -> list[Sequence[V]]:
        """Return the body's constants."""
        return [self.split(operands).constants]

    def apply_with(self, functions: Sequence[Function], operands: Sequence[Array]) -> list[Array]:
        """Return the last carry and the stacked results of the same scan, with this function as its step."""
        (function,) = functions
        constants, start, rows = self.split(operands)

        def step(carry: list[Array], row: list[Array]) -> tuple[list[Array], list[Array]]:
            results = function(*constants, *carry, *row)
            return results[: len(start)], results[len(start) :]

        carry, stacked = jax.lax.scan(
            step, start, rows, length=self.length, reverse=self.parameters["reverse"], unroll=self.parameters["unroll"]
        )
        return carry + stacked


def _count_of_equal_ranks(outer: Sequence[Atom], inner: Sequence[Atom]) -> int:
    """Return how many of a scan's operands or results have as many axes as their counterparts in its body."""
    pairs = zip(reversed(outer), reversed(inner), strict=False)
    return sum(len(shape_of(outside)) == len(shape_of(inside)) for outside, inside in pairs)


class WhileOperands(NamedTuple, Generic[V]):
    """The operands of a while loop. Its test and its step each take their own constants, and then the carry."""

    test_constants: list[V]
    step_constants: list[V]
    carry: list[V]


class While(Control):
    """A `lax.while_loop`, whose bodies are its test and its step."""

    body_parameters = ("cond_jaxpr", "body_jaxpr")
    other_parameters = ("cond_nconsts", "body_nconsts")

    def split(self, operands: Sequence[V]) -> WhileOperands[V]:
        """Return the operands by their roles."""
        step_start = self.parameters["cond_nconsts"]
        carry_start = step_start + self.parameters["body_nconsts"]
        values = list(operands)
        return WhileOperands(values[:step_start], values[step_start:carry_start], values[carry_start:])

    def fixed_inputs(self, operands: Sequence[V]) -> list[Sequence[V]]:
        """Return the constants of the test, and those of the step."""
        test_constants, step_constants, _ = self.split(operands)
        return [test_constants, step_constants]

    def apply_with(self, functions: Sequence[Function], operands: Sequence[Array]) -> list[Array]:
        """Return the last carry of the loop with this test and this step.

        The loop may have been batched, and then its test has the batch's axes, which lead every carried value too.
        `lax.while_loop` takes no such test. So the loop runs while any member does, and the others keep their values.
        """
        test, step = functions
        test_constants, step_constants, start = self.split(operands)

        def is_any_running(carry: list[Array]) -> jax.Array:
            (is_running,) = test(*test_constants, *carry)
            return jnp.any(is_running)

        def step_those_running(carry: list[Array]) -> list[Array]:
            (is_running,) = test(*test_constants, *carry)
            batch_axes = tuple(range(jnp.ndim(is_running)))
            if not batch_axes:
                return step(*step_constants, *carry)
            masks = [jax.lax.broadcast_in_dim(is_running, jnp.shape(value), batch_axes) for value in carry]
            return list(map(jnp.where, masks, step(*step_constants, *carry), carry))

        return jax.lax.while_loop(is_any_running, step_those_running, start)


class Cond(Control):
    """A `lax.cond` or a `lax.switch`, whose bodies are its branches."""

    body_parameters = ("branches",)

    @property
    def can_be_rebuilt(self) -> bool:
        """Whether it is an ordinary choice. One by platform has branches that must not be lowered for the others."""
        return self.parameters.get("branches_platforms") is None

    def split(self, operands: Sequence[V]) -> tuple[V, list[V]]:
        """Return the index of the branch to take, and the inputs of every branch."""
        return operands[0], list(operands[1:])

    def fixed_inputs(self, operands: Sequence[V]) -> list[Sequence[V]]:
        """Return the inputs of each branch, which are the same for all."""
        _, inputs = self.split(operands)
        return [inputs for _ in self.bodies]

    def apply_with(self, functions: Sequence[Function], operands: Sequence[Array]) -> list[Array]:
        """Return the results of the function that the first operand chooses."""
        index, inputs = self.split(operands)
        return jax.lax.switch(index, functions, *inputs)


_CONTROLS: dict[str, type[Control]] = {
    "jit": Call,
    "checkpoint": Checkpoint,
    "remat2": Checkpoint,
    "scan": Scan,
    "while": While,
    "cond": Cond,
}
_CUSTOM_RULES = ("custom_jvp_call", "custom_vjp_call", "custom_vmap_call")


def operation_of(equation: JaxprEqn) -> Operation:
    """Return an equation as an operation of its kind."""
    name = equation.primitive.name
    parameters = equation.params
    control = _CONTROLS.get(name)
    if control and all(each in parameters for each in control.body_parameters + control.other_parameters):
        return control(equation, _jaxprs_among(parameters[each] for each in control.body_parameters))
    bodies = _jaxprs_among(parameters.values())
    if name in _CUSTOM_RULES:
        return CustomRule(equation, bodies)
    if not bodies or name.startswith("scatter"):
        return Plain(equation, bodies)
    return Unknown(equation, bodies)


def operations_of(jaxpr: AnyJaxpr) -> Iterator[Operation]:
    """Return the operations of a jaxpr in their order, without those of its bodies."""
    return map(operation_of, bare(jaxpr).eqns)


def leading_to(jaxpr: AnyJaxpr, atoms: Sequence[Atom]) -> list[Operation]:
    """Return the operations of a jaxpr from which these of its variables come, in their order."""
    needed = set(map(id, atoms))  # a literal cannot be hashed
    found = []
    for equation in reversed(bare(jaxpr).eqns):
        if any(id(variable) in needed for variable in equation.outvars):
            needed.update(map(id, equation.invars))
            found.append(operation_of(equation))
    return found[::-1]


def at_any_depth(operations: Iterable[Operation]) -> Iterator[Operation]:
    """Yield these operations and all those inside them. A body that is used many times is read once."""
    seen: set[int] = set()
    waiting = [operations]
    while waiting:
        for operation in waiting.pop():
            yield operation
            for body in map(bare, operation.bodies):
                if id(body) not in seen:
                    seen.add(id(body))
                    waiting.append(operations_of(body))
