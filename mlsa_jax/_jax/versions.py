"""What differs among the supported versions of JAX, which are those from 0.7.2 on."""

import importlib
from collections.abc import Sequence
from typing import Any

import jax
from jax.extend.core import Primitive


def _first_found(name: str, *modules: str) -> Any:
    """Return the attribute of this name from the first of the modules that has it."""
    return next(getattr(module, name) for module in map(importlib.import_module, modules) if hasattr(module, name))


enable_x64 = _first_found("enable_x64", "jax", "jax.experimental")
reshard = _first_found("reshard", "jax", "jax.sharding")


def setting(name: str) -> Any:
    """Return the value that one of JAX's options has on this thread, such as "jax_enable_x64"."""
    return getattr(jax.config, name)


def on_one(device: Any) -> jax.sharding.Sharding:
    """Return the sharding of an array that lies on this device alone."""
    make = getattr(jax.sharding, "make_single_device_sharding", None) or jax.sharding.SingleDeviceSharding
    return make(device)


def wait_for(devices: list[Any]) -> None:
    """Wait until the processes of these devices have all called this, however long that takes."""
    live = importlib.import_module("jax.experimental.multihost_utils").live_devices(devices)
    if not isinstance(live, list):  # then it is a context, and the waiting is done by entering and leaving it
        with live:
            pass


def bind(primitive: Primitive, operands: Sequence[Any], parameters: dict[str, Any]) -> Any:
    """Apply a primitive to these operands, with parameters in the form in which a jaxpr holds them."""
    for_binding: Any = primitive.get_bind_params(dict(parameters))  # a copy, since JAX may take entries out
    if isinstance(for_binding, tuple):  # older versions pass a primitive's functions before its operands
        functions, keywords = for_binding
        return primitive.bind(*functions, *operands, **keywords)
    return primitive.bind(*operands, **for_binding)


def varying(value: jax.Array, axes: frozenset[str]) -> jax.Array:
    """Return the value with a type that says that it varies along these further axes of a `shard_map`."""
    lax: Any = jax.lax
    if not hasattr(lax, "pcast"):
        return lax.pvary(value, tuple(axes))
    return lax.pcast(value, tuple(axes), to="varying") if axes else value


def varying_axes(value: Any) -> frozenset[str]:
    """Return the axes of a `shard_map` along which an array, or any array of this type, varies."""
    aval: Any = value if isinstance(value, jax.core.ShapedArray) else jax.typeof(value)
    return aval.manual_axis_type.varying if hasattr(aval, "manual_axis_type") else aval.vma


def with_varying_axes(aval: Any, axes: frozenset[str]) -> Any:
    """Return an array's type, changed to vary along exactly these axes of the `shard_map` that is being traced."""
    if axes and aval.sharding.mesh.empty:
        aval = aval.update(sharding=aval.sharding.update(mesh=jax.sharding.get_abstract_mesh()))
    if hasattr(aval, "manual_axis_type"):
        return aval.update(manual_axis_type=aval.manual_axis_type.update(varying=axes))
    return aval.update(vma=axes)
