"""Compiled code for eager calls. The caller's thread traces, another compiles, and any may run the result."""

import concurrent.futures
import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._hardware import cores
from .._hardware.devices import as_bytes
from .._jax import caches, jaxprs, versions
from .._jax.tracing import types_of
from .._jax.trees import PyTree, is_staging, is_traced
from .buckets import policy_of

Options = tuple[tuple[str, Any], ...]

# Level 1 of LLVM's optimisation still vectorises. It compiles in two thirds of the time, and runs as fast.
_WIDE = "xla_cpu_prefer_vector_width", 512
_CPU: Options = ("xla_backend_optimization_level", 1), _WIDE
_NARROW = "atan", "atan2"  # with AVX-512, jaxlib 0.10.2 gives wrong values for these in wide vectors
_ONE_THREAD: Options = (
    ("xla_disable_hlo_passes", "cpu-parallel-task-assigner"),
    ("xla_cpu_enable_concurrency_optimized_scheduler", False),
)
_QUICKLY: Options = (("xla_cpu_use_fusion_emitters", False),)  # half the time to compile, but less is vectorised
# By default the hosts of a cluster share the tuning of a GPU's kernels, and so hang if one of them compiles alone.
_APART: Options = (("xla_gpu_shard_autotuning", False),)
_SETTINGS = "jax_default_device", "jax_threefry_partitionable", "jax_default_matmul_precision"


@functools.cache
def _known(wanted: Options) -> Options:
    """XLA's options come and go. It checks their names before it looks at the program."""
    try:
        jax.jit(lambda: (), compiler_options=dict(wanted)).lower().compile()
    except jax.errors.JaxRuntimeError as error:
        rest = tuple(option for option in wanted if option[0] not in str(error))
        return _known(rest) if rest != wanted else ()
    return wanted


def options(devices: tuple[Any, ...] | None, *, little_work: bool = False, large_arrays: bool = False) -> Options:
    """Threads inside a kernel only get in the way of those outside it, unless its arrays are large."""
    if cores.is_debugging():
        return ()
    if cores.platform(devices) != "cpu":
        return _known(_APART) if jax.process_count() > 1 else ()
    wanted = _CPU + _ONE_THREAD * (not large_arrays) + _QUICKLY * little_work
    return tuple(option for option in _known(_CPU + _ONE_THREAD + _QUICKLY) if option in wanted)


@dataclasses.dataclass
class Entry:
    """What the cache holds."""

    executable: concurrent.futures.Future[Any] | None = None
    pace: float | None = None  # the fuel that makes a slice of a scan, once that has been timed

    @property
    def usable(self) -> bool:
        """Compiling has begun, and has not failed."""
        return self.executable is not None and not (self.executable.done() and self.executable.exception())


@caches.remembered
def _entry(*key: Hashable) -> Entry:
    return Entry()


@caches.remembered
def _shortcut(*key: Hashable) -> list[Entry]:
    """The entry that a function and its programs led to, which spares the next such call a trace of the whole."""
    return []


class Compiled:
    """`function(*fixed, *inputs)`, for inputs like the examples. Compiling starts at once, unless it has been done."""

    def __init__(
        self, function: Callable[..., Any], fixed: tuple[Any, ...], examples: tuple[Any, ...], options: Options
    ) -> None:
        self._data, skeleton = caches.separated(fixed)
        self._x64 = bool(jax.config.jax_enable_x64)  # type: ignore[attr-defined]
        leaves, structure = jax.tree.flatten((self._data, examples))
        places = tuple(
            leaf.sharding if getattr(leaf, "committed", hasattr(leaf, "sharding")) else None for leaf in leaves
        )
        settings = self._x64, *(getattr(jax.config, name) for name in _SETTINGS)
        context = structure, tuple(types_of(leaves)), places, settings, options
        found = _shortcut(function, skeleton, context)
        if cores.is_debugging():
            ready: concurrent.futures.Future[Any] = concurrent.futures.Future()
            ready.set_result(lambda data, *inputs: caches.jit(function)(*fixed, *inputs))
            found = [Entry(ready)]
        elif not (found and found[0].usable):
            # Programs that differ, as those with certain custom rules always do, may still give the same whole.
            jitted = jax.jit(caches.of_data(function, skeleton), compiler_options=dict(options))
            traced = jitted.trace(self._data, *examples)
            found[:] = [_entry(jaxprs.whole(traced.jaxpr), jax.tree.structure(traced.out_info), context)]
            if not found[0].usable:
                if _WIDE in options and jaxprs.has_primitive(traced.jaxpr.jaxpr, *_NARROW):
                    narrow = dict(option for option in options if option != _WIDE)
                    traced = jax.jit(caches.of_data(function, skeleton), compiler_options=narrow).trace(
                        self._data, *examples
                    )
                lowered = traced.lower()
                found[0].executable = cores.on_thread("compiler", cores.count(), self._in_context, lowered.compile)
        self.entry = found[0]
        assert self.entry.executable is not None
        self._executable = self.entry.executable

    def _in_context(self, function: Callable[..., Any], *inputs: Any) -> Any:
        with versions.enable_x64(self._x64):  # which holds for one thread
            return function(*inputs)

    @property
    def ready(self) -> bool:
        return self._executable.done()

    def wait(self) -> None:
        self._executable.result()

    def try_memory(self, devices: tuple[Any, ...]) -> None:
        """Take as much of each device's memory as a call would, and give it back."""
        need = None if cores.is_debugging() else self._executable.result().memory_analysis()
        words = need and (need.temp_size_in_bytes + need.output_size_in_bytes) // 4
        with jax.core.eval_context():
            for device in devices if words else ():
                with jax.default_device(device):
                    jnp.zeros(words, np.float32).block_until_ready()

    def __call__(self, *inputs: PyTree) -> PyTree:
        return self._in_context(self._executable.result(), self._data, *inputs)


def call(function: Callable[..., Any], *arguments: Any, devices: tuple[Any, ...] | None = None) -> PyTree:
    """A function that does little work, compiled quickly. JAX takes no options under a transformation."""
    if is_traced(arguments) or is_staging():
        return caches.jit(function)(*arguments)
    return Compiled(function, arguments, (), options(devices, little_work=True))()


@jax.jit
def _packed(arrays: list[jax.Array]) -> jax.Array:
    return jnp.concatenate(list(map(as_bytes, arrays)))


def to_host(tree: PyTree) -> PyTree:
    """NumPy arrays, in one read, also of results that each device of a cluster holds. Keys stay keys."""
    leaves, structure = jax.tree.flatten(tree)
    is_shared = lambda leaf: isinstance(leaf, jax.Array) and not leaf.is_fully_addressable
    leaves = [leaf.addressable_data(0) if is_shared(leaf) else leaf for leaf in leaves]
    is_plain = lambda leaf: isinstance(leaf, jax.Array) and not jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
    arrays = {i: leaf for i, leaf in enumerate(leaves) if is_plain(leaf)}
    if len(arrays) > 1 and not policy_of(None).in_place:
        parts = np.split(np.asarray(_packed(list(arrays.values()))), np.cumsum([a.nbytes for a in arrays.values()]))
        arrays = {
            i: part.copy().view(a.dtype).reshape(a.shape) for (i, a), part in zip(arrays.items(), parts, strict=False)
        }
    return structure.unflatten([np.asarray(arrays[i]) if i in arrays else leaf for i, leaf in enumerate(leaves)])
