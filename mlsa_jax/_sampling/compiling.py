"""Compiled code for eager calls. The caller's thread traces, another compiles, and any may run the result.

Compiling ahead of the call lets several levels compile at once, and lets the library choose XLA's options. The code is
found in two steps. First the function and its static arguments, users' programs among them, may lead straight to it.
Failing that, the whole function is traced, and the code is found by the fingerprint of that trace.
"""

import concurrent.futures
import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._hardware import cores
from .._hardware.devices import as_bytes
from .._jax import caches, fingerprints, versions
from .._jax.queries import has_arctangent
from .._jax.tracing import types_of
from .._jax.trees import PyTree, Skeleton, is_key, is_staging, is_traced
from .buckets import policy_of

Options = tuple[tuple[str, Any], ...]  # XLA's, as pairs of a name and a value

# Level 1 of LLVM's optimisation still vectorises. It compiles in two thirds of the time, and runs as fast.
_LIGHT_OPTIMISATION = ("xla_backend_optimization_level", 1)
_WIDE_VECTORS = ("xla_cpu_prefer_vector_width", 512)
_ON_ANY_CPU: Options = (_LIGHT_OPTIMISATION, _WIDE_VECTORS)

# Threads inside a kernel only get in the way of those outside it, unless its arrays are large.
_ONE_THREAD: Options = (
    ("xla_disable_hlo_passes", "cpu-parallel-task-assigner"),
    ("xla_cpu_enable_concurrency_optimized_scheduler", False),
)

# This halves the time to compile, but less is vectorised.
_QUICK_TO_COMPILE: Options = (("xla_cpu_use_fusion_emitters", False),)

# By default the hosts of a cluster share the tuning of a GPU's kernels, and so hang if one of them compiles alone.
_TUNED_APART: Options = (("xla_gpu_shard_autotuning", False),)

# JAX's settings that change the code which a function compiles to.
_SETTINGS = ("jax_enable_x64", "jax_default_device", "jax_threefry_partitionable", "jax_default_matmul_precision")


def options(devices: tuple[Any, ...] | None, *, little_work: bool = False, large_arrays: bool = False) -> Options:
    """Return XLA's options for code on these devices, or on the default one.

    Code that does `little_work` is compiled quickly, and code with `large_arrays` may use threads of its own.
    """
    if cores.is_debugging():
        return ()
    if cores.platform(devices) != "cpu":
        return _known(_TUNED_APART) if jax.process_count() > 1 else ()
    wanted = _ON_ANY_CPU
    if not large_arrays:
        wanted += _ONE_THREAD
    if little_work:
        wanted += _QUICK_TO_COMPILE
    known = _known(_ON_ANY_CPU + _ONE_THREAD + _QUICK_TO_COMPILE)  # one trial serves every choice among them
    return tuple(option for option in known if option in wanted)


@functools.cache
def _known(wanted: Options) -> Options:
    """Return those of these options that this XLA has, since they come and go.

    XLA checks their names before it looks at the program, so an empty program serves as a trial.
    """
    try:
        jax.jit(lambda: (), compiler_options=dict(wanted)).lower().compile()
    except jax.errors.JaxRuntimeError as error:
        rest = tuple((name, value) for name, value in wanted if name not in str(error))
        return _known(rest) if rest != wanted else ()
    return wanted


@dataclasses.dataclass
class Entry:
    """What the cache holds for one piece of compiled code."""

    executable: concurrent.futures.Future[Any] | None = None
    pace: float | None = None  # the fuel that makes a slice of a scan, once that has been timed

    @property
    def usable(self) -> bool:
        """Whether compiling has begun, and has not failed."""
        if self.executable is None:
            return False
        return not self.executable.done() or self.executable.exception() is None


@dataclasses.dataclass
class _Shortcut:
    """The entry that a function and its programs last led to, which spares the next such call a trace of the whole."""

    entry: Entry | None = None


class _Context(NamedTuple):
    """All that compiled code depends on, apart from what it computes."""

    structure: Any  # of the data and the inputs
    types: tuple[jax.ShapeDtypeStruct, ...]  # of their leaves
    shardings: tuple[jax.sharding.Sharding | None, ...]  # of those leaves that are tied to devices
    settings: tuple[Hashable, ...]
    options: Options

    @classmethod
    def of(cls, arguments: PyTree, options: Options) -> "_Context":
        """Return the context of a call with arguments like these, under JAX's present settings."""
        leaves, structure = jax.tree.flatten(arguments)
        return cls(
            structure=structure,
            types=tuple(types_of(leaves)),
            shardings=tuple(map(_required_sharding, leaves)),
            settings=tuple(map(versions.setting, _SETTINGS)),
            options=options,
        )


def _required_sharding(leaf: Any) -> jax.sharding.Sharding | None:
    """Return the sharding of a committed array or of a `ShapeDtypeStruct`, and None for a leaf that is free to move."""
    is_tied = getattr(leaf, "committed", hasattr(leaf, "sharding"))
    return leaf.sharding if is_tied else None


@caches.remembered
def _entry(fingerprint: Hashable, output_structure: Hashable, context: _Context) -> Entry:
    """Return the entry for the code of a whole trace, which is empty at first."""
    return Entry()


@caches.remembered
def _shortcut(function: Callable[..., Any], skeleton: Skeleton, context: _Context) -> _Shortcut:
    """Return the shortcut for a function with these static arguments, which is empty at first."""
    return _Shortcut()


class Compiled:
    """`function(*fixed, *inputs)`, for inputs like the examples. Compiling starts at once, unless it has been done.

    The arrays and floats in `fixed` are passed to the code as data, and the rest of it is static.
    """

    def __init__(
        self, function: Callable[..., Any], fixed: tuple[Any, ...], examples: tuple[Any, ...], options: Options
    ) -> None:
        self._data, skeleton = caches.separated(fixed)
        self._x64 = bool(versions.setting("jax_enable_x64"))
        if cores.is_debugging():
            self.entry = _entry_for_debugging(function, fixed)
        else:
            context = _Context.of((self._data, examples), options)
            shortcut = _shortcut(function, skeleton, context)
            if shortcut.entry is None or not shortcut.entry.usable:
                shortcut.entry = self._find_or_compile(function, skeleton, examples, context)
            self.entry = shortcut.entry
        assert self.entry.executable is not None
        self._executable = self.entry.executable

    def _find_or_compile(
        self, function: Callable[..., Any], skeleton: Skeleton, examples: tuple[Any, ...], context: _Context
    ) -> Entry:
        """Trace the whole function, and return the entry for that trace, in which compiling has then begun.

        Programs that differ, as those with certain custom rules always do, may still give the same whole.
        """

        def trace(options: Options) -> jax.stages.Traced:
            jitted = jax.jit(caches.of_data(function, skeleton), compiler_options=dict(options))
            return jitted.trace(self._data, *examples)

        traced = trace(context.options)
        entry = _entry(fingerprints.whole(traced.jaxpr), jax.tree.structure(traced.out_info), context)
        if entry.usable:
            return entry
        # With AVX-512, jaxlib 0.10.2 gives wrong values for an arctangent in wide vectors.
        if _WIDE_VECTORS in context.options and has_arctangent(traced.jaxpr):
            traced = trace(tuple(option for option in context.options if option != _WIDE_VECTORS))
        lowered = traced.lower()
        entry.executable = cores.on_thread("compiler", cores.count(), self._at_own_precision, lowered.compile)
        return entry

    def _at_own_precision(self, function: Callable[..., Any], *inputs: Any) -> Any:
        """Return `function(*inputs)` with 64 bits enabled as they were for the caller, as that holds for one thread."""
        with versions.enable_x64(self._x64):
            return function(*inputs)

    @property
    def ready(self) -> bool:
        """Whether compiling has ended, so that a call would not wait for it."""
        return self._executable.done()

    def wait(self) -> None:
        """Wait until compiling has ended, and raise its error if it has failed."""
        self._executable.result()

    def try_memory(self, devices: tuple[Any, ...]) -> None:
        """Take as much of each device's memory as a call would, and give it back. A device that lacks it raises."""
        if cores.is_debugging():
            return
        analysis = self._executable.result().memory_analysis()
        if analysis is None:
            return
        words = (analysis.temp_size_in_bytes + analysis.output_size_in_bytes) // np.dtype(np.float32).itemsize
        if not words:
            return
        with jax.core.eval_context():
            for device in devices:
                with jax.default_device(device):
                    jnp.zeros(words, np.float32).block_until_ready()

    def __call__(self, *inputs: PyTree) -> PyTree:
        """Return the function's result for these inputs, once it has been compiled."""
        return self._at_own_precision(self._executable.result(), self._data, *inputs)


def _entry_for_debugging(function: Callable[..., Any], fixed: tuple[Any, ...]) -> Entry:
    """Return an entry that calls the function through `jax.jit`, where JAX's options for debugging take effect."""
    ready: concurrent.futures.Future[Any] = concurrent.futures.Future()
    ready.set_result(lambda data, *inputs: caches.jit(function)(*fixed, *inputs))
    return Entry(ready)


def call(function: Callable[..., Any], *arguments: Any, devices: tuple[Any, ...] | None = None) -> PyTree:
    """Return `function(*arguments)`, for a function that does little work and so is compiled quickly."""
    if is_traced(arguments) or is_staging():  # JAX takes no options under a transformation
        return caches.jit(function)(*arguments)
    return Compiled(function, arguments, (), options(devices, little_work=True))()


def to_host(tree: PyTree) -> PyTree:
    """Return a pytree with its arrays as NumPy's, in one read from the device. Keys stay keys.

    It may hold results of which each device of a cluster has a copy.
    """
    leaves, structure = jax.tree.flatten(tree)
    leaves = list(map(_own_copy, leaves))
    positions = [number for number, leaf in enumerate(leaves) if isinstance(leaf, jax.Array) and not is_key(leaf)]
    for position, array in zip(positions, _read([leaves[number] for number in positions]), strict=True):
        leaves[position] = array
    return structure.unflatten(leaves)


def _own_copy(leaf: Any) -> Any:
    """Return this host's copy of an array that is replicated over a cluster, and any other leaf as it is."""
    is_on_other_hosts = isinstance(leaf, jax.Array) and not leaf.is_fully_addressable
    return leaf.addressable_data(0) if is_on_other_hosts else leaf


def _read(arrays: list[jax.Array]) -> list[np.ndarray]:
    """Return these arrays on the host. Where each read would be a transfer of its own, they are packed into one."""
    if len(arrays) <= 1 or policy_of(None).in_place:
        return [np.asarray(array) for array in arrays]
    ends = np.cumsum([array.nbytes for array in arrays])
    parts = np.split(np.asarray(_packed(arrays)), ends[:-1])
    return [part.copy().view(array.dtype).reshape(array.shape) for array, part in zip(arrays, parts, strict=True)]


@jax.jit
def _packed(arrays: list[jax.Array]) -> jax.Array:
    """Return the bytes of these arrays, end to end in one vector."""
    return jnp.concatenate(list(map(as_bytes, arrays)))
