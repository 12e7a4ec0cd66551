"""The caller's mesh, and the devices that its arrays are committed to. Neither has a say in an answer.

Along an explicit axis, JAX puts a value's sharding in its type, and many operations then need to be told that of their
result. So an eager call leaves the mesh, and one that is traced with it makes its axes automatic.
"""

import contextlib
import contextvars
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding, PartitionSpec

from . import jaxprs, shards, versions
from .trees import Array, PyTree, detach, is_staging, is_traced

T = TypeVar("T")
_NO_MESH = AbstractMesh((), ())
_RESHARDING = ("reshard", "mesh_cast", "sharding_constraint", "pvary")


class _TracedWith(BaseException):
    """A value of a batch, or of a trace, has been found on this mesh."""


class _Varies(BaseException):
    """Inside `shard_map`, a value has been found that varies along further axes."""


@dataclasses.dataclass
class _Door:
    """What becomes of the arrays that enter a call."""

    place: Any  # where the run wants a value that carries a derivative, if it has `devices=`
    mesh: Any = None  # with automatic axes, if the call is traced with one
    axes: frozenset[str] | None = None  # along which the result varies, inside a `shard_map` that tracks that
    is_recording: bool = False
    taken: dict[int, tuple[Array, Array]] = dataclasses.field(default_factory=dict)

    @property
    def is_typed(self) -> bool:
        """Whether the caller's values may have sharding in their types."""
        return self.mesh is not None or self.axes is not None

    def plain(self, leaf: Any) -> Any:
        if not isinstance(leaf, jax.Array):
            return leaf
        if not is_traced(leaf):
            return on_host(leaf) if leaf.committed and (self.place or not _mesh_of(leaf).empty) else leaf
        if id(leaf) not in self.taken:  # each level of a sampler must get the same one
            self.taken[id(leaf)] = leaf, self._plain_tracer(leaf)
        return self.taken[id(leaf)][1]

    def loosely(self, trace: Callable[[], T]) -> T:
        """`trace()`, in which typed values that a function closes over may meet plain ones."""
        with jax.sharding.use_abstract_mesh(_NO_MESH) if self.mesh else contextlib.nullcontext():
            return shards.unchecked(trace) if self.axes is not None else trace()

    def _plain_tracer(self, leaf: Array) -> Array:
        mesh = _mesh_of(leaf)
        if self.mesh is not None and mesh.explicit_axes:
            leaf = _replicated(leaf, self.mesh)
        if self.axes is not None:
            if not (own := versions.varying_axes(leaf)) <= self.axes:
                raise _Varies(own)
            return shards.stripped(leaf, self.axes)
        if self.mesh is not None:
            return leaf
        if mesh.explicit_axes and (is_staging() or is_traced(value := detach(leaf))):
            raise _TracedWith(mesh)
        if mesh.explicit_axes:
            leaf = _replicated(leaf, value.sharding.mesh.update(axis_types=_automatic(mesh).axis_types))
        is_movable = self.place and self.place.is_fully_addressable and not is_staging()
        return jax.device_put(leaf, self.place) if is_movable else leaf


_door: contextvars.ContextVar[_Door] = contextvars.ContextVar("door")


def _mesh_of(value: Any) -> Any:
    return jax.typeof(value).sharding.mesh


def _automatic(mesh: Any) -> Any:
    return mesh.update_axis_types(dict.fromkeys(mesh.explicit_axes, AxisType.Auto))


def _replicated(value: Array, mesh: Any) -> Array:
    with jax.sharding.use_abstract_mesh(mesh.abstract_mesh):
        return versions.reshard(value, NamedSharding(mesh, PartitionSpec()))


def _same(array: Array) -> Array:
    return array


def on_host(array: jax.Array) -> Array:
    """The whole of an array, tied to no device."""
    is_key = jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)
    with jax.core.eval_context(), jax.sharding.use_abstract_mesh(_NO_MESH):
        whole = jax.random.key_data(array) if is_key else array
        if not whole.is_fully_addressable and not whole.is_fully_replicated:
            whole = jax.jit(_same, out_shardings=whole.sharding.update(spec=PartitionSpec()))(whole)  # type: ignore[attr-defined]
    found = np.asarray(whole)
    if is_key:
        return jax.random.wrap_key_data(jnp.asarray(found), impl=jax.random.key_impl(array))
    return jnp.asarray(found.item()) if array.weak_type and not array.ndim else found


@contextlib.contextmanager
def _no_mesh() -> Iterator[None]:
    """Under an eager `vmap`, JAX lets no code leave the mesh."""
    with contextlib.ExitStack() as stack:
        if not (mesh := jax.sharding.get_abstract_mesh()).empty and not is_staging():
            try:
                with jax.core.eval_context():  # it would refuse an eager derivative too
                    stack.enter_context(jax.set_mesh(Mesh(np.empty((), object), ())))
            except ValueError:
                raise _TracedWith(mesh) from None
        elif not mesh.empty:
            stack.enter_context(jax.sharding.use_abstract_mesh(_NO_MESH))
        yield


def untyped(function: Callable[..., T], place: Any, arguments: tuple[Any, ...], options: dict[str, Any]) -> T:
    """`function(*arguments, **options)`. `place` is the replicated sharding of its `devices=`, if it has any."""

    def through(door: _Door) -> T:
        token, leaves = _door.set(door), jax.tree.leaves((arguments, options))
        try:
            if all(door.plain(leaf) is leaf for leaf in leaves):
                return function(*arguments, **options)
            plain = jax.tree.map(door.plain, (arguments, options))
            return function(*plain[0], **plain[1])
        finally:
            _door.reset(token)

    def refuse_devices() -> None:
        if place is not None:
            raise ValueError(
                "This call is traced with a mesh of your own, which already spreads it over the devices. "
                "Leave out devices=, or call from outside shard_map and with unsharded arguments."
            )

    def as_shard(mesh: Any) -> T:
        if not shards.tracks_varying():
            return through(_Door(None, mesh)) if mesh else function(*arguments, **options)
        axes: frozenset[str] = frozenset()
        while True:
            try:
                return jax.tree.map(functools.partial(shards.restored, axes=axes), through(_Door(None, mesh, axes)))
            except _Varies as more:
                axes |= more.args[0]

    def automatically(call: Callable[[Any], T], mesh: Any) -> T:
        inside = functools.partial(call, _automatic(mesh))
        with jax.sharding.use_abstract_mesh(mesh):
            return jax.jit(
                jax.sharding.auto_axes(lambda: inside(), axes=mesh.explicit_axes, out_sharding=PartitionSpec())
            )()

    if (mesh := jax.sharding.get_abstract_mesh()).manual_axes:
        refuse_devices()
        return automatically(as_shard, mesh) if mesh.explicit_axes else as_shard(None)
    try:
        with _no_mesh():
            result = through(_Door(place))
        if place and place.is_fully_addressable and not is_staging():  # a cotangent must come to the run's devices
            result = jax.tree.map(lambda leaf: jax.device_put(leaf, src=place) if is_traced(leaf) else leaf, result)
        if not (mesh := jax.sharding.get_abstract_mesh()).explicit_axes:
            return result
        is_foreign = lambda leaf: is_traced(leaf) or (isinstance(leaf, jax.Array) and not _mesh_of(leaf).empty)
        back = lambda leaf: _replicated(_replicated(leaf, _automatic(mesh)), mesh)  # so that cotangents lose the type
        return jax.tree.map(lambda leaf: back(leaf) if is_foreign(leaf) else leaf, result)
    except _TracedWith as found:
        (mesh,) = found.args
    refuse_devices()
    return automatically(lambda mesh: through(_Door(None, mesh)), mesh)


def _is_typed(eqn: Any) -> bool:
    avals = (var.aval for var in (*eqn.invars, *eqn.outvars) if hasattr(var.aval, "sharding"))
    return any(aval.sharding.mesh.explicit_axes or versions.varying_axes(aval) for aval in avals)


def _with_rule(eqn: Any, door: _Door) -> Callable[..., Any]:
    """A function that has a forward rule of its own, with both untyped."""
    function = jax.custom_jvp(_replayed(eqn.params["call_jaxpr"], door))

    @function.defjvp
    def rule(primals: Any, tangents: Any) -> Any:
        derivative = lambda *both: jax.jvp(lambda *inputs: jaxprs.apply(eqn, inputs), *both)
        closed = door.loosely(lambda: jax.make_jaxpr(derivative)(*jax.tree.map(_type_of, (primals, tangents))))
        found = _replayed(closed, door)(*primals, *tangents)
        return found[: len(eqn.outvars)], found[len(eqn.outvars) :]

    return function


def _type_of(value: Array) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(np.shape(value), jax.typeof(value).dtype)


def _replayed(closed: Any, door: _Door) -> Callable[..., list[Any]]:
    """A jaxpr as a function of plain values, with plain constants."""
    jaxpr = getattr(closed, "jaxpr", closed)
    constants = dict(zip(jaxpr.constvars, map(door.plain, getattr(closed, "consts", ())), strict=True))

    def operation(eqn: Any, *operands: Any) -> Any:
        name = eqn.primitive.name
        if name in _RESHARDING:
            return operands
        if bodies := [eqn.params["jaxpr"]] if name == "jit" else jaxprs.bodies_of(eqn):
            return jaxprs.enter(eqn, [_replayed(body, door) for body in bodies], *operands)
        if _is_typed(eqn) and name == "custom_jvp_call":
            return _with_rule(eqn, door)(*operands)
        if _is_typed(eqn) and list(versions.jaxprs_in_params(eqn.params)) and not name.startswith("scatter"):
            raise TypeError(
                f"The function closes over an array that is sharded by its type, and passes it to {name}. "
                "Put that array in the problem's args, or close over a NumPy array."
            )
        found = versions.bind(eqn, operands, **{k: None for k, v in eqn.params.items() if isinstance(v, NamedSharding)})
        return found if eqn.primitive.multiple_results else [found]

    def run(*inputs: Any) -> list[Any]:
        values = constants | dict(zip(jaxpr.invars, inputs, strict=True))
        read = lambda atom: atom.val if isinstance(atom, Literal) else values[atom]
        for eqn in jaxpr.eqns:
            values.update(zip(eqn.outvars, operation(eqn, *map(read, eqn.invars)), strict=True))
        return list(map(read, jaxpr.outvars))

    return run


def record(function: Callable[..., PyTree], examples: tuple[PyTree, ...]) -> tuple[Any, PyTree]:
    """A function's jaxpr and the types of its result. What it closes over comes through the door too."""
    # JAX keeps a trace by the function's identity, so a new trace needs a new wrapper.
    trace = lambda function: jax.make_jaxpr(lambda *inputs: function(*inputs), return_shape=True)(*examples)
    if (door := _door.get(None)) is None or door.is_recording:
        return trace(function)
    door.is_recording = True
    try:
        closed, outputs = door.loosely(lambda: trace(function))
        if any(map(_is_typed, closed.jaxpr.eqns)):
            run, structure = _replayed(closed, door), jax.tree.structure(outputs)
            return trace(lambda *inputs: structure.unflatten(run(*jax.tree.leaves(inputs))))
        closed, outputs = trace(function) if door.is_typed else (closed, outputs)
        return closed.replace(consts=list(map(door.plain, closed.consts))), outputs
    except (TypeError, ValueError) as error:
        if door.is_typed:
            error.add_note("If the function closes over an array that is sharded, try it in the problem's args.")
        raise
    finally:
        door.is_recording = False


def value_of(function: Callable[[], Array]) -> Array:
    """`function()`, which is traced only if something that it closes over is. That comes through the door."""
    if (door := _door.get(None)) is None:
        return function()
    if not door.is_typed:
        return door.plain(function())
    found: list[Array] = []
    closed, _ = record(lambda: found.append(function()) or found[-1], ())  # type: ignore[func-returns-value]
    return jax.core.eval_jaxpr(closed.jaxpr, closed.consts)[0] if is_traced(found[0]) else found[0]
