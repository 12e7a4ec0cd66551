"""What differs among the supported versions of JAX."""

import contextlib
import importlib
from collections.abc import Sequence
from typing import Any

import jax


def _first(name: str, *modules: str) -> Any:
    return next(getattr(module, name) for module in map(importlib.import_module, modules) if hasattr(module, name))


enable_x64 = _first("enable_x64", "jax", "jax.experimental")
reshard = _first("reshard", "jax", "jax.sharding")
jaxprs_in_params = _first("jaxprs_in_params", "jax.extend.core", "jax.core")
_on_one = getattr(jax.sharding, "make_single_device_sharding", None)


def on_one(device: Any) -> Any:
    """The sharding of an array that lies on this device alone."""
    return (_on_one or jax.sharding.SingleDeviceSharding)(device)


def wait_for(devices: list[Any]) -> None:
    """Until the processes of these devices have all called this, however long that takes."""
    live = importlib.import_module("jax.experimental.multihost_utils").live_devices(devices)
    with contextlib.nullcontext() if isinstance(live, list) else live:
        pass


def bind(eqn: Any, operands: Sequence[Any], **changes: Any) -> Any:
    """The operation of an equation, on other operands."""
    found = eqn.primitive.get_bind_params(eqn.params | changes)
    functions, params = found if isinstance(found, tuple) else ((), found)
    return eqn.primitive.bind(*functions, *operands, **params)


def varying(value: Any, axes: frozenset[str]) -> Any:
    """Inside `shard_map`, the value with a type that differs along these further axes."""
    if hasattr(jax.lax, "pcast"):
        return jax.lax.pcast(value, tuple(axes), to="varying") if axes else value
    return jax.lax.pvary(value, tuple(axes))  # type: ignore[attr-defined]


def varying_axes(value: Any) -> frozenset[str]:
    aval: Any = value if isinstance(value, jax.core.ShapedArray) else jax.typeof(value)
    return aval.manual_axis_type.varying if hasattr(aval, "manual_axis_type") else aval.vma


def with_varying_axes(aval: Any, axes: frozenset[str]) -> Any:
    if axes and aval.sharding.mesh.empty:
        aval = aval.update(sharding=aval.sharding.update(mesh=jax.sharding.get_abstract_mesh()))
    if hasattr(aval, "manual_axis_type"):
        return aval.update(manual_axis_type=aval.manual_axis_type.update(varying=axes))
    return aval.update(vma=axes)
