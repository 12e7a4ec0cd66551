"""Several devices share a level's draws, and meet to merge their moments."""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._jax import versions
from .._jax.trees import PyTree, detach
from .._sampling.moments import Moments

AXIS = "mlsa_draws"
WHOLE, BY_DEVICE, BY_DRAW = PartitionSpec(), PartitionSpec(AXIS), PartitionSpec(None, AXIS)
_GOLDEN = np.uint32(0x9E3779B9)  # the multiplier of Fibonacci hashing


def as_devices(devices: Sequence[Any] | None) -> tuple[Any, ...] | None:
    if devices is None:
        return None
    if not isinstance(devices, Sequence) or not devices or not all(isinstance(d, jax.Device) for d in devices):
        raise TypeError(f"devices must be a list of JAX devices, such as jax.devices(), not {devices!r}.")
    if len(set(devices)) != len(devices):
        raise ValueError("devices names a device twice. List each once.")
    if not own(tuple(devices)):
        raise ValueError(f"devices has none of process {jax.process_index()}. Call only from processes that it names.")
    return tuple(devices)


def own(devices: tuple[Any, ...] | None) -> tuple[Any, ...] | None:
    """Those of this process."""
    return devices and tuple(device for device in devices if device.process_index == jax.process_index())


def are_local(devices: tuple[Any, ...] | None) -> bool:
    return own(devices) == devices


def default_device() -> Any:
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def home_of(tree: PyTree) -> Any:
    """The device for a run without `devices=`: one that the data are committed to, or else the default.

    It is of the default's kind, which the buckets are chosen for: data kept on a CPU do not take a run off the GPU.
    """
    default, held = default_device(), [a for a in jax.tree.leaves(tree) if isinstance(a, jax.Array) and a.committed]
    homes: list[Any] = [min(a.sharding.addressable_devices, key=operator.attrgetter("id")) for a in held]
    return next((home for home in homes if home.platform == default.platform), default)


def sharding(devices: tuple[Any, ...], spec: PartitionSpec) -> NamedSharding:
    return NamedSharding(Mesh(np.array(devices), (AXIS,)), spec)


def place_of(devices: tuple[Any, ...] | None, home: Any, spec: PartitionSpec = WHOLE) -> Any:
    return sharding(devices, spec) if devices else versions.on_one(home)


def upload(leaf: Any, place: Any) -> jax.Array:
    """`device_put` would have the hosts of a cluster meet, to compare their copies."""
    if place.is_fully_addressable:
        return jax.device_put(leaf, place)
    copies = [jax.device_put(leaf, device) for device in place.addressable_devices]
    return jax.make_array_from_single_device_arrays(np.shape(leaf), place, copies)


def on_each(devices: tuple[Any, ...], function: Callable[..., Any], inputs: Any = WHOLE, outputs: Any = WHOLE) -> Any:
    mesh = sharding(devices, WHOLE).mesh
    return jax.shard_map(function, mesh=mesh, in_specs=inputs, out_specs=outputs, check_vma=False)


def blocks(draws: jax.Array, devices: tuple[Any, ...] | None) -> list[np.ndarray]:
    """Each local device's part of an array that is split `BY_DRAW`, on the host."""
    if devices is None:
        return [np.asarray(draws)]
    parts = {shard.device: shard.data for shard in draws.addressable_shards}
    return [np.asarray(parts[device]) for device in devices]


def met(moments: Moments, own: Moments) -> Moments:
    """Inside `on_each`: `moments`, merged with every device's own."""
    packed, unpack = ravel_pytree(own)
    return jax.lax.scan(
        lambda total, part: (total.merge(unpack(part)), None), moments, jax.lax.all_gather(packed, AXIS)
    )[0]


def as_bytes(array: jax.Array) -> jax.Array:
    array = jnp.stack([array.real, array.imag], axis=-1) if jnp.iscomplexobj(array) else array
    return (array.astype(np.uint8) if array.dtype == bool else jax.lax.bitcast_convert_type(array, np.uint8)).ravel()


def _checksum(leaf: jax.Array) -> jax.Array:
    """Floats count to the precision of float32, since another processor may have rounded them differently."""
    if jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        leaf = jax.random.key_data(leaf)
    elif leaf.dtype == np.float64:
        leaf = jax.lax.reduce_precision(leaf, jnp.finfo(np.float64).nexp, jnp.finfo(np.float32).nmant)
    octets = as_bytes(leaf)
    weights = jax.lax.iota(np.uint32, octets.size) * _GOLDEN
    return jnp.sum(octets * ((weights ^ weights >> 15) * _GOLDEN | 1), dtype=np.uint32)


def copies_differ(tree: PyTree, devices: Any) -> jax.Array:
    """Whether the devices' copies of some arrays differ."""

    def compare(leaves: list[Any]) -> jax.Array:
        found = jax.lax.all_gather(jnp.stack(list(map(_checksum, leaves))), AXIS)
        return jnp.any(found != found[:1])

    return on_each(devices, compare)(list(map(jnp.asarray, jax.tree.leaves(detach(tree)))))
