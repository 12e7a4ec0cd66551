"""The devices of a run, and how arrays lie on them.

Several devices share a level's draws. They form a mesh with the one axis `AXIS`, and `on_each` runs a function on all
of them. Throughout the package, `devices=None` means that the caller named none, so that one device does all the work.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec, Sharding

from .._jax import versions
from .._jax.trees import Array, PyTree, detach

Device: TypeAlias = Any  # a `jax.Device`, which type checkers cannot use as a type
Devices: TypeAlias = tuple[Device, ...]

AXIS = "mlsa_draws"
WHOLE = PartitionSpec()  # every device has a copy
BY_DEVICE = PartitionSpec(AXIS)  # each device has its part of the first axis
BY_DRAW = PartitionSpec(None, AXIS)  # each device has its part of the second axis, along which the draws lie

_GOLDEN = np.uint32(0x9E3779B9)  # the multiplier of Fibonacci hashing


def as_devices(devices: Sequence[Device] | None) -> Devices | None:
    """Check the caller's `devices=`, and return it as a tuple."""
    if devices is None:
        return None
    if not isinstance(devices, Sequence) or not devices or not all(isinstance(each, jax.Device) for each in devices):
        raise TypeError(f"devices must be a list of JAX devices, such as jax.devices(), not {devices!r}.")
    if len(set(devices)) != len(devices):
        raise ValueError("devices names a device twice. List each once.")
    if not local_devices(tuple(devices)):
        raise ValueError(f"devices has none of process {jax.process_index()}. Call only from processes that it names.")
    return tuple(devices)


def device_count(devices: Devices | None) -> int:
    """Return the number of devices that draw, which is 1 if none is named."""
    return len(devices) if devices else 1


def local_devices(devices: Devices | None) -> Devices | None:
    """Return those of the devices that belong to this process."""
    if devices is None:
        return None
    return tuple(device for device in devices if device.process_index == jax.process_index())


def are_local(devices: Devices | None) -> bool:
    """Say whether this process has all of the devices."""
    return local_devices(devices) == devices


def chosen_default() -> Any:
    """Return what `jax.default_device` has set: a device, the name of a platform, or None."""
    return jax.config.jax_default_device  # type: ignore[attr-defined]


def default_device() -> Device:
    """Return the device on which JAX would put a new array."""
    chosen = chosen_default()
    if isinstance(chosen, jax.Device):
        return chosen
    return jax.local_devices(backend=chosen)[0]


def home_of(tree: PyTree) -> Device:
    """Return the device for a run without `devices=`: one that the data are committed to, or else the default.

    It is of the default's kind, which the buckets are chosen for: data kept on a CPU do not take a run off the GPU.
    """
    default = default_device()
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.Array) and leaf.committed:
            home: Device = min(leaf.sharding.addressable_devices, key=operator.attrgetter("id"))
            if home.platform == default.platform:
                return home
    return default


def sharding(devices: Devices, spec: PartitionSpec) -> NamedSharding:
    """Return the sharding of an array that lies on these devices as `spec` says."""
    return NamedSharding(Mesh(np.array(devices), (AXIS,)), spec)


def place_of(devices: Devices | None, home: Device, spec: PartitionSpec = WHOLE) -> Sharding:
    """Return the sharding for a run's array: over its devices, or on the device `home` if it names none."""
    return sharding(devices, spec) if devices else versions.on_one(home)


def upload(leaf: Array, place: Sharding) -> jax.Array:
    """Copy an array to every device of `place`.

    Each host fills its own devices, since `jax.device_put` would have the hosts meet to compare their copies.
    """
    if place.is_fully_addressable:
        return jax.device_put(leaf, place)
    copies = [jax.device_put(leaf, device) for device in place.addressable_devices]
    return jax.make_array_from_single_device_arrays(np.shape(leaf), place, copies)


def on_each(
    devices: Devices | None, function: Callable[..., Any], inputs: PyTree = WHOLE, outputs: PyTree = WHOLE
) -> Callable[..., Any]:
    """Return a function that runs `function` on each device, for its part of the arrays.

    `inputs` and `outputs` say how the arrays are divided. With no devices named, this is `function` itself.
    """
    if not devices:
        return function
    mesh = sharding(devices, WHOLE).mesh
    return jax.shard_map(function, mesh=mesh, in_specs=inputs, out_specs=outputs, check_vma=False)


def blocks(draws: jax.Array, devices: Devices | None) -> list[np.ndarray]:
    """Return each of these local devices' part of an array that is split `BY_DRAW`, on the host."""
    if devices is None:
        return [np.asarray(draws)]
    parts = {shard.device: shard.data for shard in draws.addressable_shards}
    return [np.asarray(parts[device]) for device in devices]


def as_bytes(array: jax.Array) -> jax.Array:
    """Return the bytes of an array as a vector of uint8, without leaving the device."""
    if jnp.iscomplexobj(array):
        array = jnp.stack([array.real, array.imag], axis=-1)
    if array.dtype == bool:
        return array.astype(np.uint8).ravel()
    return jax.lax.bitcast_convert_type(array, np.uint8).ravel()


def _checksum(leaf: jax.Array) -> jax.Array:
    """Return a sum of an array's bytes in uint32, each with an odd weight that is a hash of its position.

    Floats count to the precision of float32, since another processor may have rounded them differently.
    """
    if jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        leaf = jax.random.key_data(leaf)
    elif leaf.dtype == np.float64:
        leaf = jax.lax.reduce_precision(leaf, jnp.finfo(np.float64).nexp, jnp.finfo(np.float32).nmant)
    octets = as_bytes(leaf)
    hashed = jax.lax.iota(np.uint32, octets.size) * _GOLDEN
    mixed = (hashed ^ (hashed >> 15)) * _GOLDEN
    return jnp.sum(octets * (mixed | 1), dtype=np.uint32)


def copies_differ(tree: PyTree, devices: Devices | None) -> jax.Array:
    """Return whether the devices' copies of the arrays in a tree differ, as a boolean that may be traced."""

    def compare(leaves: list[jax.Array]) -> jax.Array:
        own_checksums = jnp.stack([_checksum(leaf) for leaf in leaves])
        by_device = jax.lax.all_gather(own_checksums, AXIS)
        return jnp.any(by_device != by_device[:1])

    arrays = [jnp.asarray(leaf) for leaf in jax.tree.leaves(detach(tree))]
    return on_each(devices, compare)(arrays)
