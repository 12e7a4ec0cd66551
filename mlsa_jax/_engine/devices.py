"""Several devices share a level's draws, and meet to merge their moments."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .moments import Moments

AXIS = "mlsa_draws"
WHOLE, BY_DEVICE, BY_DRAW = PartitionSpec(), PartitionSpec(AXIS), PartitionSpec(None, AXIS)


def as_devices(devices: Sequence[Any] | None) -> tuple[Any, ...] | None:
    if devices is None:
        return None
    if not isinstance(devices, Sequence) or not devices or not all(isinstance(d, jax.Device) for d in devices):
        raise TypeError(f"devices must be a list of JAX devices, such as jax.devices(), not {devices!r}.")
    if len(set(devices)) != len(devices):
        raise ValueError("devices names a device twice. List each once.")
    return tuple(devices)


def are_local(devices: tuple[Any, ...] | None) -> bool:
    return all(device.process_index == jax.process_index() for device in devices or ())


def sharding(devices: tuple[Any, ...], spec: PartitionSpec) -> NamedSharding:
    return NamedSharding(Mesh(np.array(devices), (AXIS,)), spec)


def on_each(devices: tuple[Any, ...], function: Callable[..., Any], inputs: Any = WHOLE, outputs: Any = WHOLE) -> Any:
    mesh = sharding(devices, WHOLE).mesh
    return jax.shard_map(function, mesh=mesh, in_specs=inputs, out_specs=outputs, check_vma=False)


def blocks(draws: jax.Array, devices: tuple[Any, ...] | None) -> list[np.ndarray]:
    """Each device's part of an array that is split `BY_DRAW`, on the host. Those of other hosts are fetched."""
    if devices is None:
        return [np.asarray(draws)]
    if draws.is_fully_addressable:
        parts = {shard.device: shard.data for shard in draws.addressable_shards}
        return [np.asarray(parts[device]) for device in devices]
    whole = jax.jit(_same, out_shardings=sharding(devices, WHOLE))(draws).addressable_data(0)
    return np.split(np.asarray(whole), len(devices), axis=1)


def _same(array: jax.Array) -> jax.Array:
    return array


def met(moments: Moments, own: Moments) -> Moments:
    """Inside `on_each`: `moments`, merged with every device's own."""
    packed, unpack = ravel_pytree(own)
    return jax.lax.scan(
        lambda total, part: (total.merge(unpack(part)), None), moments, jax.lax.all_gather(packed, AXIS)
    )[0]
