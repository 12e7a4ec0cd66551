"""Reading a jaxpr: what it computes, apart from the constants that it computes it with.

Constants are closed-over arrays, and the floats written in the code or in the bodies of its loops and branches.
`survey` lists them and `rebuilt` takes others in their place, in the same order. All else is part of the fingerprint:
whole numbers, exponents, and the floats inside jitted functions, which include JAX's own.
"""

import dataclasses
import enum
import hashlib
import weakref
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from . import versions
from .trees import Fixed, canonical, is_array, is_traced

_WITH_RULES = ("custom_jvp_call", "custom_vjp_call", "custom_vmap_call")
_MARK = "mlsa_jax_"


class Rules(enum.Flag):
    """The kinds of custom derivative rule in a jaxpr."""

    NONE = 0
    KEPT = enum.auto()  # JAX keeps the rule's first trace
    LIVE = enum.auto()  # JAX runs the rule's Python again when it is used


class Fingerprint:
    """Equal for jaxprs that compute the same thing. Unlike a tuple, it works out its hash once."""

    def __init__(self, parts: tuple[Hashable, ...], rules: Rules) -> None:
        self._parts, self._hash, self.rules = parts, hash(parts), rules

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Fingerprint) and self._hash == other._hash and self._parts == other._parts


def common(first: Hashable, second: Hashable) -> Hashable:
    """The parts in which two fingerprints, or tuples of them, agree. Each other part is None."""
    if first == second:
        return first
    first, second = (each._parts if isinstance(each, Fingerprint) else each for each in (first, second))
    return tuple(map(common, first, second)) if isinstance(first, tuple) and isinstance(second, tuple) else None


@dataclasses.dataclass
class Findings:
    arrays: list[Any] = dataclasses.field(default_factory=list)
    floats: dict[Hashable, tuple[int, np.ndarray]] = dataclasses.field(default_factory=dict)  # each one, numbered
    uses: list[int] = dataclasses.field(default_factory=list)  # the number of the float in each place that has one
    rules: Rules = Rules.NONE
    escaped: bool = False  # a derivative rule closes over a value of this trace, and so cannot run once it is over


_sealed_before: weakref.WeakKeyDictionary[Any, dict[int, Fingerprint]] = weakref.WeakKeyDictionary()


def scan_sizes(eqn: Any) -> tuple[int, int]:
    """The numbers of constants and of carried values. What is scanned over has one more axis outside the body."""
    body = bare(eqn.params["jaxpr"])
    rank = lambda var: len(getattr(var.aval, "shape", ()))
    alike = lambda outer, inner: sum(rank(a) == rank(b) for a, b in zip(outer[::-1], inner[::-1], strict=False))
    carried = alike(eqn.outvars, body.outvars)
    return alike(eqn.invars, body.invars) - carried, carried


def _while_operands(eqn: Any, operands: Sequence[Any]) -> tuple[list[Any], list[Any], list[Any]]:
    """Return a `while_loop`'s operands in three parts: its test's constants, its body's, and the carried values."""
    body_start = eqn.params["cond_nconsts"]
    carry_start = body_start + eqn.params["body_nconsts"]
    return list(operands[:body_start]), list(operands[body_start:carry_start]), list(operands[carry_start:])


def bare(closed: Any) -> Any:
    """Return a jaxpr without its constants."""
    return getattr(closed, "jaxpr", closed)


def _is_constant(atom: Any, eqn: Any = None, position: int = 0) -> bool:
    """XLA turns a power into a root or a product only if it sees the exponent."""
    aval = atom.aval
    is_float = isinstance(atom, Literal) and not aval.shape and jnp.issubdtype(aval.dtype, jnp.floating)
    return is_float and not (position == 1 and eqn.primitive.name == "pow")


def holds_arrays(closed: Any) -> bool:
    """Say whether a jaxpr closes over an array, at any depth."""
    if _sealed_before.get(closed):
        return False
    settings = (value for eqn in bare(closed).eqns for value in eqn.params.values())
    inner = (each for value in settings for each in (value if isinstance(value, tuple) else [value]))
    return bool(getattr(closed, "consts", ())) or any(holds_arrays(each) for each in inner if hasattr(each, "eqns"))


def bodies_of(eqn: Any) -> list[Any]:
    """The inner jaxprs whose constants are taken out."""
    name, params = eqn.primitive.name, eqn.params
    if name == "while":
        return [params["cond_jaxpr"], params["body_jaxpr"]]
    if name == "cond" and params.get("branches_platforms") is None:
        return list(params["branches"])
    if name == "jit":
        return [params["jaxpr"]] * holds_arrays(params["jaxpr"])
    return [params["jaxpr"]] if name in ("scan", "checkpoint", "remat2") else []


def _content(array: Any) -> Hashable:
    typed = jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)
    plain = np.asarray(jax.random.key_data(array) if typed else array)
    return array.dtype, plain.shape, hashlib.blake2b(plain.tobytes()).digest()


def _token(value: Any, found: Findings, orders: int) -> Hashable:
    """For a parameter of an operation. What cannot be read, such as a callback, is equal only to itself."""
    if hasattr(value, "eqns"):
        return _sealed(value, found, orders)
    if isinstance(value, tuple | list) and any(
        hasattr(item, "eqns") or isinstance(item, tuple | list | np.ndarray) for item in value
    ):
        return tuple(_token(item, found, orders) for item in value)
    return _content(value) if is_array(value) else Fixed(tuple(value) if isinstance(value, list) else value)


def _rule(eqn: Any, found: Findings, orders: int) -> Hashable:
    """A custom rule is a Python function, which no jaxpr shows until it is used. So it is used here.

    One that is told which of its inputs move, or are batched, may do something else for each choice. No trial can stand
    for it, and a trial would overwrite what JAX has noted of its other uses. So it is equal only to itself.
    """
    if eqn.params.get("symbolic_zeros", True):
        return tuple(Fixed(value) for value in eqn.params.values() if not hasattr(value, "eqns"))
    types, first = [atom.aval for atom in eqn.invars], eqn.params["num_consts"]
    moving = [i for i, aval in enumerate(types) if i >= first and jnp.issubdtype(aval.dtype, jnp.inexact)]

    def derivative(*inputs: Any) -> Any:
        def function(*moved: Any) -> Any:
            new = dict(zip(moving, moved, strict=True))
            outputs = apply(eqn, [new.get(i, value) for i, value in enumerate(inputs)])
            return [each for each in outputs if jnp.issubdtype(each.dtype, jnp.inexact)]

        point = [inputs[i] for i in moving]
        if eqn.primitive.name == "custom_jvp_call":
            return jax.jvp(function, point, [1 * each for each in point])
        value, pull = jax.vjp(function, *point)
        return value, pull([1 * each for each in value])

    try:
        traced = jax.make_jaxpr(derivative)(
            *(jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in types)
        )
    except jax.errors.UnexpectedTracerError:
        found.escaped = True
        return None
    except Exception as error:  # a rule may refuse to be used, and need never be
        return type(error).__name__
    fingerprint = _sealed(traced, inside := Findings(), orders - 1)
    found.escaped |= inside.escaped
    return fingerprint


def _describe(closed: Any, found: Findings, orders: int, opened: bool) -> Fingerprint:
    jaxpr = bare(closed)
    constants = list(getattr(closed, "consts", ()))
    found.arrays += constants
    numbers = {var: i for i, var in enumerate((*jaxpr.constvars, *jaxpr.invars))}
    parts: list[Hashable] = [tuple(var.aval for var in numbers)]
    if not opened:
        found.escaped |= is_traced(constants)
        parts += [object() if is_traced(each) else _content(each) for each in constants]

    def operand(atom: Any, eqn: Any = None, position: int = 0) -> Hashable:
        aval = atom.aval
        if not isinstance(atom, Literal):
            return numbers[atom]
        value = np.asarray(atom.val, aval.dtype)
        if opened and _is_constant(atom, eqn, position):
            # Equal floats in equal roles are one constant, so that XLA can still merge an expression with its repeats.
            role = value.dtype, value.tobytes(), eqn and eqn.primitive, position
            found.uses.append(found.floats.setdefault(role, (len(found.floats), value))[0])
            return aval.dtype, found.uses[-1]
        return aval, value.tobytes()

    for eqn in jaxpr.eqns:
        operands = tuple(operand(atom, eqn, i) for i, atom in enumerate(eqn.invars))
        bodies, params, name = bodies_of(eqn) if opened else [], dict(eqn.params), eqn.primitive.name
        parts += [_describe(body, found, orders, True) for body in bodies]
        if bodies:
            params = {k: v for k, v in params.items() if not k.endswith(("jaxpr", "branches"))}
        elif name in _WITH_RULES:
            params = {k: v for k, v in params.items() if hasattr(v, "eqns") or isinstance(v, int)}
            derivative = name != "custom_vmap_call"  # a sampler is always batched, so that rule counts for its values
            parts += [_rule(eqn, found, orders)] if orders >= derivative else []
            if derivative:
                found.rules |= Rules.LIVE if name == "custom_vjp_call" or params["symbolic_zeros"] else Rules.KEPT
        elif name == "reduce":
            params.pop("computation", None)  # of which it also has the jaxpr
        settings = tuple((key, _token(value, found, orders)) for key, value in sorted(params.items()))
        parts.append((eqn.primitive, operands, settings, eqn.ctx))
        numbers.update({var: len(numbers) + i for i, var in enumerate(eqn.outvars)})
    return Fingerprint((*parts, tuple(map(operand, jaxpr.outvars))), found.rules)


def _sealed(closed: Any, found: Findings, orders: int) -> Fingerprint:
    """The fingerprint of a jaxpr with its constants in it. JAX reuses those of jitted functions, so it is kept."""
    known = _sealed_before.setdefault(closed, {})
    if (fingerprint := known.get(orders)) is None:
        fingerprint = _describe(closed, inside := Findings(), orders, False)
        found.escaped |= inside.escaped
        if not inside.escaped and not holds_arrays(closed):  # a NumPy array can change in place
            known[orders] = fingerprint
    found.rules |= fingerprint.rules
    return fingerprint


def survey(closed: Any, orders: int) -> tuple[Fingerprint, Findings]:
    """The fingerprint covers the jaxpr's values, and so many orders of its derivatives."""
    return _describe(closed, found := Findings(), orders, True), found


def whole(closed: Any) -> Fingerprint:
    """The fingerprint of a jaxpr's values, with its constants in it."""
    return _sealed(closed, Findings(), -1)


def hash_of_numbers(closed: Any, known: dict[int, int] | None = None) -> int:
    """Return a hash of a jaxpr's operations, shapes and numbers, at any depth. Functions and tracers are left out."""
    known = {} if known is None else known

    def of(value: Any) -> Hashable:
        if hasattr(value, "eqns"):
            return hash_of_numbers(value, known)
        if isinstance(value, tuple | list):
            return tuple(map(of, value))
        if isinstance(value, Literal):
            return _content(np.asarray(value.val, value.aval.dtype))  # type: ignore[attr-defined]
        if is_array(value) and not is_traced(value):
            return _content(value)
        return value if isinstance(value, int) else getattr(getattr(value, "aval", None), "shape", None)

    if id(closed) not in known:
        jaxpr = bare(closed)
        operations = tuple((eqn.primitive, of([*eqn.invars, *eqn.params.values()])) for eqn in jaxpr.eqns)
        known[id(closed)] = hash((operations, of(jaxpr.outvars), of(getattr(closed, "consts", ()))))
    return known[id(closed)]


def leading_to(jaxpr: Any, atoms: Sequence[Any]) -> list[Any]:
    """Return the equations of a jaxpr from which these of its variables come, in their order."""
    wanted = set(map(id, atoms))
    found = []
    for eqn in reversed(jaxpr.eqns):
        if any(id(var) in wanted for var in eqn.outvars):
            wanted.update(map(id, eqn.invars))
            found.append(eqn)
    return found[::-1]


def bodies_with_fixed_inputs(eqn: Any, operands: list[Any]) -> Iterator[tuple[Any, list[Any]]]:
    """Yield each inner jaxpr with its inputs, and None for those that change from one round of a loop to the next."""
    name = eqn.primitive.name
    bodies = bodies_of(eqn) or [each for each in eqn.params.values() if hasattr(each, "eqns")]
    if name == "scan":
        operands = operands[: scan_sizes(eqn)[0]]
    elif name == "while":
        bodies = [eqn.params["body_jaxpr"]]
        _, operands, _ = _while_operands(eqn, operands)
    elif name == "cond":
        operands = operands[1:]
    elif any(len(bare(body).invars) != len(operands) for body in bodies):
        operands = []
    for body in bodies:
        yield body, operands + [None] * (len(bare(body).invars) - len(operands))


def apply(eqn: Any, operands: Sequence[Any]) -> list[Any]:
    with eqn.ctx.manager:
        result = versions.bind(eqn, operands)
    return result if eqn.primitive.multiple_results else [result]


def marked(function: Callable[..., Any], mark: str) -> Callable[..., Any]:
    """The function, which leaves this mark in a trace, as the name of a `jit`. It stays when a trace is rebuilt."""
    named = lambda *inputs: function(*inputs)
    named.__name__ = _MARK + mark
    return jax.jit(named)


def mark_of(eqn: Any) -> str:
    return (eqn.params.get("name") or "").partition(_MARK)[2] if eqn.primitive.name == "jit" else ""


def _while_any(
    goes_on: Callable[[list[Any]], Any], body: Callable[[list[Any]], list[Any]], start: list[Any]
) -> list[Any]:
    """Run a `while_loop` that may have been batched. Its test then has the batch's axes, which lead every value."""

    def step(carry: list[Any]) -> list[Any]:
        is_running = goes_on(carry)
        if not jnp.ndim(is_running):
            return body(carry)
        axes = tuple(range(jnp.ndim(is_running)))
        masks = [jax.lax.broadcast_in_dim(is_running, jnp.shape(old), axes) for old in carry]
        return list(map(jnp.where, masks, body(carry), carry))

    return jax.lax.while_loop(lambda carry: jnp.any(goes_on(carry)), step, start)


def enter(eqn: Any, bodies: list[Callable[..., list[Any]]], *operands: Any) -> list[Any]:
    """The operation of `eqn`, with other bodies."""
    name, params = eqn.primitive.name, eqn.params
    if name == "scan":
        fixed, carried = scan_sizes(eqn)

        def body(carry: list[Any], row: Sequence[Any]) -> tuple[list[Any], list[Any]]:
            outputs = bodies[0](*operands[:fixed], *carry, *row)
            return outputs[:carried], outputs[carried:]

        start, rows = list(operands[fixed : fixed + carried]), operands[fixed + carried :]
        carry, stacked = jax.lax.scan(body, start, rows, params["length"], params["reverse"], params["unroll"])
        return carry + stacked
    if name == "while":
        test_constants, body_constants, carried_values = _while_operands(eqn, operands)
        return _while_any(
            lambda carry: bodies[0](*test_constants, *carry)[0],
            lambda carry: bodies[1](*body_constants, *carry),
            carried_values,
        )
    if name == "cond":
        return jax.lax.switch(operands[0], bodies, *operands[1:])
    if name == "jit":
        return (marked(bodies[0], mark) if (mark := mark_of(eqn)) else bodies[0])(*operands)
    return jax.checkpoint(bodies[0], prevent_cse=bool(np.any(params["prevent_cse"])), policy=params["policy"])(
        *operands
    )


def rebuilt(closed: Any, arrays: Iterator[Any], floats: Iterator[Callable[[], Any]]) -> Callable[..., list[Any]]:
    """The jaxpr as a function with other constants. Each float is a function that reads it, where it is used."""
    jaxpr = bare(closed)
    constants = dict(zip(jaxpr.constvars, arrays, strict=False))

    def source(atom: Any, *place: Any) -> Any:
        if not _is_constant(atom, *place):
            return atom
        read = next(floats)
        like = 0.0 if atom.aval.dtype == canonical(float) else atom.val  # JAX 0.7 takes its own literal for strong
        return (lambda: jax.lax.full_like(like, read())) if atom.aval.weak_type else read  # a rule may see the type

    steps = []
    for eqn in jaxpr.eqns:
        sources = [source(atom, eqn, i) for i, atom in enumerate(eqn.invars)]
        steps.append((eqn, sources, [rebuilt(body, arrays, floats) for body in bodies_of(eqn)]))
    results = [source(atom) for atom in jaxpr.outvars]

    def run(*inputs: Any) -> list[Any]:
        values = constants | dict(zip(jaxpr.invars, inputs, strict=True))
        read = lambda each: each() if callable(each) else each.val if isinstance(each, Literal) else values[each]
        for eqn, sources, bodies in steps:
            operands = list(map(read, sources))
            outputs = enter(eqn, bodies, *operands) if bodies else apply(eqn, operands)
            values.update(zip(eqn.outvars, outputs, strict=True))
        return list(map(read, results))

    return run


def equations_in(*eqns: Any) -> Iterator[Any]:
    """Yield these equations, and those inside them at any depth."""
    seen: set[int] = set()
    waiting = list(eqns)
    for eqn in waiting:
        yield eqn
        for inner in versions.jaxprs_in_params(eqn.params):
            if id(inner) not in seen:
                seen.add(id(inner))
                waiting += inner.eqns


def has_primitive(jaxpr: Any, *names: str) -> bool:
    """At any depth."""
    return any(eqn.primitive.name in names for eqn in equations_in(*jaxpr.eqns))
