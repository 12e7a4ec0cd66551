"""The caller's mesh, and the devices that its arrays are committed to. Neither may change an answer.

Along an explicit axis of a mesh, JAX puts a value's sharding in its type, and many operations then need to be told that
of their result. Inside `shard_map`, a type also says along which axes the value varies. The library's code is written
for neither, so `call_without_sharding` runs each call of an entry point in one of three ways:

- An eager call leaves the mesh. Its arrays are read whole, and its result is put back on the mesh.
- A call that is traced with the mesh, under `jit` or `vmap`, makes the mesh's axes automatic.
- A call inside `shard_map` takes the varying axes off its inputs and puts them back on its result, by `shards.py`.

A sharded value may turn up late, since a user's function can close over it. The call then starts again in the way that
suits that value. `record` and `value_of` bring such values through the `Boundary` of the call that is running.
"""

import contextlib
import contextvars
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import jax
import numpy as np
from jax.sharding import AbstractMesh, Mesh, PartitionSpec, Sharding

from . import shards
from .boundary import Boundary, TracedWithMesh, VariesFurther, automatic, can_move_to, mesh_of, replicated
from .resharding import has_sharded_types, unsharded
from .shards import NO_MESH
from .trees import Array, PyTree, is_staging, is_traced

if TYPE_CHECKING:
    from jax.extend.core import ClosedJaxpr

T = TypeVar("T")

_boundary: contextvars.ContextVar[Boundary | None] = contextvars.ContextVar("boundary", default=None)


def call_without_sharding(
    function: Callable[..., T], place: Any, arguments: tuple[Any, ...], options: dict[str, Any]
) -> T:
    """Return `function(*arguments, **options)`, run so that it meets only plain arrays.

    `place` is the replicated sharding of the call's `devices=`, or None if it has none.
    """
    call = _Call(function, arguments, options)
    mesh = jax.sharding.get_abstract_mesh()
    if mesh.manual_axes:
        _refuse_devices(place)
        if mesh.explicit_axes:
            return _with_automatic_axes(call.inside_shard_map, mesh)
        return call.inside_shard_map(None)
    try:
        return call.outside_the_mesh(place)
    except TracedWithMesh as found:
        mesh = found.mesh
    _refuse_devices(place)
    return _with_automatic_axes(call.inside_the_mesh, mesh)


@dataclasses.dataclass(frozen=True)
class _Call(Generic[T]):
    """A call of an entry point, and the ways in which it can be run."""

    function: Callable[..., T]
    arguments: tuple[Any, ...]
    options: dict[str, Any]

    def outside_the_mesh(self, place: Sharding | None) -> T:
        """Return the result of a call that leaves any mesh, or raise `TracedWithMesh` if it cannot."""
        with _no_mesh():
            result = self._through(Boundary(place=place))
        if can_move_to(place):  # a cotangent must come to the run's devices
            result = jax.tree.map(lambda leaf: jax.device_put(leaf, src=place) if is_traced(leaf) else leaf, result)
        mesh = jax.sharding.get_abstract_mesh()
        if mesh.explicit_axes:
            result = jax.tree.map(functools.partial(_back_on, mesh), result)
        return result

    def inside_the_mesh(self, mesh: AbstractMesh) -> T:
        """Return the result of a call that is traced with this mesh, whose axes are automatic."""
        return self._through(Boundary(mesh=mesh))

    def inside_shard_map(self, mesh: AbstractMesh | None) -> T:
        """Return the result of a call inside `shard_map`. A mesh is given if other axes have been made automatic."""
        if not shards.tracks_varying():
            if mesh is None:
                return self.function(*self.arguments, **self.options)
            return self.inside_the_mesh(mesh)
        axes: frozenset[str] = frozenset()
        while True:  # until the axes are all those along which any input varies
            try:
                result = self._through(Boundary(mesh=mesh, axes=axes))
                return jax.tree.map(functools.partial(shards.restored, axes=axes), result)
            except VariesFurther as found:
                axes |= found.axes

    def _through(self, boundary: Boundary) -> T:
        """Return the function's result, with this boundary for its arguments and for all that it records."""
        token = _boundary.set(boundary)
        try:
            arguments = self.arguments
            options = self.options
            leaves = jax.tree.leaves((arguments, options))
            if any(boundary.plain(leaf) is not leaf for leaf in leaves):  # otherwise they stay the caller's objects
                arguments, options = jax.tree.map(boundary.plain, (arguments, options))
            return self.function(*arguments, **options)
        finally:
            _boundary.reset(token)


def _refuse_devices(place: Sharding | None) -> None:
    """Refuse `devices=` in a call that is traced with the caller's mesh."""
    if place is not None:
        raise ValueError(
            "This call is traced with a mesh of your own, which already spreads it over the devices. "
            "Leave out devices=, or call from outside shard_map and with unsharded arguments."
        )


@contextlib.contextmanager
def _no_mesh() -> Iterator[None]:
    """Leave the caller's mesh, if there is one. Under an eager `vmap` JAX lets no code do so: `TracedWithMesh`."""
    mesh = jax.sharding.get_abstract_mesh()
    with contextlib.ExitStack() as stack:
        if not mesh.empty and is_staging():
            stack.enter_context(jax.sharding.use_abstract_mesh(NO_MESH))
        elif not mesh.empty:
            try:
                with jax.core.eval_context():  # without this, `set_mesh` would refuse an eager derivative too
                    stack.enter_context(jax.set_mesh(Mesh(np.empty((), object), ())))
            except ValueError:
                raise TracedWithMesh(mesh) from None
        yield


def _back_on(mesh: AbstractMesh, leaf: Any) -> Any:
    """Return a leaf of a result in a form that can meet values on the caller's explicit mesh."""
    is_foreign = is_traced(leaf) or (isinstance(leaf, jax.Array) and not mesh_of(leaf).empty)
    if not is_foreign:
        return leaf
    # It goes by way of the automatic axes, so that a cotangent loses the sharding in its type on the way back.
    return replicated(replicated(leaf, automatic(mesh)), mesh)


def _with_automatic_axes(run: Callable[[AbstractMesh], T], mesh: AbstractMesh) -> T:
    """Return `run` of the mesh with its explicit axes made automatic, traced inside that mesh."""
    inner_mesh = automatic(mesh)
    with jax.sharding.use_abstract_mesh(mesh):
        inside = jax.sharding.auto_axes(lambda: run(inner_mesh), axes=mesh.explicit_axes, out_sharding=PartitionSpec())
        return jax.jit(inside)()


def record(function: Callable[..., PyTree], examples: tuple[PyTree, ...]) -> tuple["ClosedJaxpr", PyTree]:
    """Return a function's jaxpr and the types of its result. What it closes over comes through the call's boundary."""
    boundary = _boundary.get()
    if boundary is None or boundary.is_recording:
        return _trace(function, examples)
    boundary.is_recording = True
    try:
        return _trace_through(boundary, function, examples)
    except (TypeError, ValueError) as error:
        if boundary.is_typed:
            error.add_note("If the function closes over an array that is sharded, try it in the problem's args.")
        raise
    finally:
        boundary.is_recording = False


def _trace(function: Callable[..., PyTree], examples: tuple[PyTree, ...]) -> tuple["ClosedJaxpr", PyTree]:
    """Return a new jaxpr of a function, and the types of its result."""
    # JAX keeps a trace by the function's identity, so a new trace needs a new wrapper.
    return jax.make_jaxpr(lambda *inputs: function(*inputs), return_shape=True)(*examples)


def _trace_through(
    boundary: Boundary, function: Callable[..., PyTree], examples: tuple[PyTree, ...]
) -> tuple["ClosedJaxpr", PyTree]:
    """Return a jaxpr of a function whose constants are all plain, and the types of its result."""
    jaxpr, outputs = boundary.loosely(lambda: _trace(function, examples))
    if has_sharded_types(jaxpr):
        run = unsharded(jaxpr, boundary)
        structure = jax.tree.structure(outputs)
        return _trace(lambda *inputs: structure.unflatten(run(*jax.tree.leaves(inputs))), examples)
    if boundary.is_typed:  # the loose trace was made under other settings than those that it would run in
        jaxpr, outputs = _trace(function, examples)
    return jaxpr.replace(consts=list(map(boundary.plain, jaxpr.consts))), outputs


def value_of(function: Callable[[], Array]) -> Array:
    """Return `function()` as a plain array. It is traced only if something that the function closes over is."""
    boundary = _boundary.get()
    if boundary is None:
        return function()
    if not boundary.is_typed:
        return boundary.plain(function())
    values: list[Array] = []

    def keeping_the_value() -> Array:
        values.append(function())
        return values[-1]

    jaxpr, _ = record(keeping_the_value, ())
    if not is_traced(values[0]):
        return values[0]
    return jax.core.eval_jaxpr(jaxpr.jaxpr, jaxpr.consts)[0]
