"""What becomes of the arrays that enter a call, so that the code inside meets none that is sharded.

An array is *plain* if its type has no explicit sharding and no varying axes, and if it is tied to no device that would
keep it from meeting the run's own arrays. `meshes.py` chooses a `Boundary` for each call, and passes through it both
the call's arguments and whatever the user's functions close over.
"""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding, PartitionSpec, Sharding

from . import shards, versions
from .shards import NO_MESH
from .trees import detach, is_key, is_staging, is_traced

T = TypeVar("T")


class TracedWithMesh(BaseException):
    """A value of a batch, or of a trace, has been found on a mesh, so that the call must start again inside that.

    It is no `Exception`, since it must pass the code in between, which may catch those.
    """

    def __init__(self, mesh: AbstractMesh) -> None:
        super().__init__(mesh)
        self.mesh = mesh


class VariesFurther(BaseException):
    """Inside `shard_map`, a value has been found that varies along further axes, so that the call must start again."""

    def __init__(self, axes: frozenset[str]) -> None:
        super().__init__(axes)
        self.axes = axes


@dataclasses.dataclass
class Boundary:
    """The way by which the caller's arrays enter one call.

    Attributes:
        place: Where the run wants a value that carries a derivative, if it has `devices=`.
        mesh: The caller's mesh with its axes made automatic, if the call is traced with one.
        axes: The axes along which the result varies, inside a `shard_map` that tracks that.
        is_recording: Whether a user's function is being traced, which then answers for the functions inside it.
    """

    place: Sharding | None = None
    mesh: AbstractMesh | None = None
    axes: frozenset[str] | None = None
    is_recording: bool = False
    # By its identity, each tracer that has entered and its plain form. Holding the tracer keeps the identity its own.
    _entered: dict[int, tuple[jax.Array, jax.Array]] = dataclasses.field(default_factory=dict)

    @property
    def is_typed(self) -> bool:
        """Whether the caller's values may have sharding in their types."""
        return self.mesh is not None or self.axes is not None

    def plain(self, leaf: Any) -> Any:
        """Return the plain form of a leaf, which is the leaf itself if that needs no change."""
        if not isinstance(leaf, jax.Array):
            return leaf
        if not is_traced(leaf):
            is_tied = leaf.committed and (self.place is not None or not mesh_of(leaf).empty)
            return on_host(leaf) if is_tied else leaf
        if id(leaf) not in self._entered:  # each level of a sampler must get the same one
            converted = self._without_types(leaf) if self.is_typed else self._on_own_devices(leaf)
            self._entered[id(leaf)] = leaf, converted
        _, converted = self._entered[id(leaf)]
        return converted

    def loosely(self, trace: Callable[[], T]) -> T:
        """Return `trace()`, during which the typed values that a function closes over may meet plain ones."""
        outside = contextlib.nullcontext() if self.mesh is None else jax.sharding.use_abstract_mesh(NO_MESH)
        with outside:
            return trace() if self.axes is None else shards.unchecked(trace)

    def _without_types(self, tracer: jax.Array) -> jax.Array:
        """Return the plain form of a tracer, in a call that is traced with a mesh."""
        if self.mesh is not None and mesh_of(tracer).explicit_axes:
            tracer = replicated(tracer, self.mesh)
        if self.axes is None:
            return tracer
        own_axes = versions.varying_axes(tracer)
        if not own_axes <= self.axes:
            raise VariesFurther(own_axes)
        return shards.stripped(tracer, self.axes)

    def _on_own_devices(self, tracer: jax.Array) -> jax.Array:
        """Return the plain form of a tracer, in a call that has left the mesh.

        Of the tracers on an explicit mesh, only that of an eager derivative can leave it, as it has a concrete value.
        """
        mesh = mesh_of(tracer)
        if mesh.explicit_axes:
            if is_staging():
                raise TracedWithMesh(mesh)
            value: Any = detach(tracer)
            if is_traced(value):
                raise TracedWithMesh(mesh)
            tracer = replicated(tracer, value.sharding.mesh.update(axis_types=automatic(mesh).axis_types))
        return jax.device_put(tracer, self.place) if can_move_to(self.place) else tracer


def can_move_to(place: Sharding | None) -> bool:
    """Say whether there is a place to which `device_put` can move a value now: eagerly, and within this process."""
    return place is not None and place.is_fully_addressable and not is_staging()


def mesh_of(value: jax.Array) -> AbstractMesh:
    """Return the mesh in an array's type, which is empty if it has none."""
    return jax.typeof(value).sharding.mesh


def automatic(mesh: AbstractMesh) -> AbstractMesh:
    """Return the same mesh with its explicit axes made automatic."""
    return mesh.update_axis_types(dict.fromkeys(mesh.explicit_axes, AxisType.Auto))


def replicated(value: jax.Array, mesh: Mesh | AbstractMesh) -> jax.Array:
    """Return a value with a whole copy on each device of a mesh."""
    with jax.sharding.use_abstract_mesh(mesh.abstract_mesh):
        return versions.reshard(value, NamedSharding(mesh, PartitionSpec()))


def on_host(array: jax.Array) -> jax.Array | np.ndarray:
    """Return the whole of a concrete array, tied to no device. It is NumPy's, unless it is a key or a weak scalar."""
    with jax.core.eval_context(), jax.sharding.use_abstract_mesh(NO_MESH):
        data: Any = jax.random.key_data(array) if is_key(array) else array
        if not data.is_fully_addressable and not data.is_fully_replicated:  # other hosts hold parts of it
            data = jax.jit(_same, out_shardings=data.sharding.update(spec=PartitionSpec()))(data)
    numbers = np.asarray(data)
    if is_key(array):
        return jax.random.wrap_key_data(jnp.asarray(numbers), impl=jax.random.key_impl(array))
    if array.weak_type and not array.ndim:
        return jnp.asarray(numbers.item())
    return numbers


def _same(array: jax.Array) -> jax.Array:
    """Return the array. As one function for all calls, it is compiled once for each sharding."""
    return array
