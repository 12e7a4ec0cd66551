"""Checkpoints: a run's state as plain arrays in one .npz file. docs/long-runs.md gives the format."""

import contextlib
import dataclasses
import functools
import json
import operator
import os
import pathlib
import signal
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from .._hardware import cores, signals
from .._hardware.hosts import Hosts
from .._problem import alerts, checks
from .._sampling.moments import Moments
from .._schemes.loop import Carry
from .._search import state as search
from .._search.draws import Batch
from .migration import from_version_1
from .state import State

VERSION = 3
_RECORDS = {"partial": Moments, "seen": Moments, "stage": search.Stage, "slope": search.Stage, "witness": Batch}


def _entries(name: str, value: Any) -> Iterator[tuple[str, np.ndarray]]:
    if name.endswith(".optimizer"):
        leaves = jax.tree.leaves(value)
        typed = lambda leaf: jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        value = tuple(jax.random.key_data(leaf) if typed(leaf) else leaf for leaf in leaves)
    if dataclasses.is_dataclass(value):
        for field in dataclasses.fields(value):
            yield from _entries(f"{name}.{field.name}", getattr(value, field.name))
    elif isinstance(value, tuple):
        for i, item in enumerate(value):
            yield from _entries(f"{name}.{i}", item)
    elif value is not None:
        array = np.asarray(value)
        yield name, array.astype(np.float32) if array.dtype.kind == "V" else array  # NumPy cannot store bfloat16


def _tree(arrays: dict[str, np.ndarray]) -> dict[str, Any]:
    tree: dict[str, Any] = {}
    for name, array in arrays.items():
        *parents, last = name.split(".")
        node = tree
        for parent in parents:
            node = node.setdefault(parent, {})
        node[last] = array
    return tree


def _record(cls: Any, entries: dict[str, Any]) -> Any:
    """What is None, or an empty tuple, has no entry."""

    def value(name: str, entry: Any) -> Any:
        if name in _RECORDS:
            return _record(_RECORDS[name], entry)
        if isinstance(entry, dict):
            return tuple(value("witness" if name == "batches" else "", entry[str(i)]) for i in range(len(entry)))
        return entry.item() if cls in (search.State, search.Stage) and not entry.ndim else entry

    absent = {"optimizer": None} if cls is Carry else {}
    return cls(**absent | {name: value(name, entry) for name, entry in entries.items()})


def _uninterrupted(function: Callable[..., None], *arguments: Any) -> None:
    """Ctrl-C reaches only the main thread. Inside `zipfile` it could turn into a ValueError, and lose the run."""
    cores.on_thread("checkpoints", 1, function, *arguments).result()


def heeding_sigterm(path: Any, hosts: Hosts) -> contextlib.AbstractContextManager[None]:
    """For a whole call. `jax.distributed` would swallow a signal that comes before there is anything to save."""
    is_at_risk = path is not None and jax.distributed.is_initialized()
    return signals.catching(signal.SIGTERM, hosts.put_off) if is_at_risk else contextlib.nullcontext()


class Checkpoint:
    """A file that a run resumes from and saves to. With no path it does nothing.

    Of the hosts that share a run, the first that has a path leads, and no other touches a file.
    """

    def __init__(self, path: Any, interval: float, hosts: Hosts) -> None:
        if path is not None and not isinstance(path, str | os.PathLike):
            raise TypeError(f"checkpoint must be a path, not {path!r}.")
        self.interval, self.hosts = checks.positive(interval, "checkpoint_every", infinite=True), hosts
        given = hosts.each(lambda: path is not None)
        self.is_kept, hosts.leader = any(given), int(np.argmax(given))
        self.path = pathlib.Path(path).expanduser().resolve() if path is not None and hosts.leads else None
        self.probe = self.stored_probe = np.zeros(0)  # draws by which the sampler is recognised
        self._loaded_identity: dict[str, str] | None = None
        self._last, self._warned = time.monotonic(), False
        self._writing = threading.Lock()
        self._after_saving: list[Callable[[], None]] | None = None  # None unless a save is under way
        if self.path is not None:
            try:
                if self.path.is_dir():
                    raise IsADirectoryError("it is a directory")
                _uninterrupted(self._try_writing)
            except OSError as error:
                raise ValueError(
                    f"checkpoint cannot be written to {self.path}: {error}. Choose another path."
                ) from error

    @property
    def _scratch(self) -> pathlib.Path:
        assert self.path is not None
        return self.path.with_name(f".{self.path.name}.partial{jax.process_index() or ''}")

    def _is_anothers(self, identity: str) -> bool:
        """Whether another run has saved to the path since this one began."""
        assert self.path is not None
        try:
            with open(self.path, "rb") as stream, np.load(stream, allow_pickle=False) as file:
                return json.loads(str(file["identity"])) not in (json.loads(identity), self._loaded_identity)
        except Exception:  # what cannot be read is no run's
            return False

    def _try_writing(self) -> None:
        self._scratch.write_bytes(b"0")
        self._scratch.unlink()

    def _write(self, arrays: dict[str, Any]) -> None:
        with self._writing:  # a write whose caller Ctrl-C has stopped goes on, on its own thread
            self._replace(arrays)

    def _replace(self, arrays: dict[str, Any]) -> None:
        assert self.path is not None
        if self._is_anothers(str(arrays["identity"])):
            raise FileExistsError("another run saves to it, and each needs a path of its own")
        try:
            with open(self._scratch, "wb") as stream:
                np.savez(stream, **arrays)
                stream.flush()
                os.fsync(stream.fileno())
            os.replace(self._scratch, self.path)
        finally:
            with contextlib.suppress(OSError):
                self._scratch.unlink(missing_ok=True)

    def refuse(self, reason: str, kind: type[ValueError] = ValueError) -> ValueError:
        return kind(
            f"The checkpoint {self.path} {reason}. It is untouched: give another path, or delete it to start again."
        )

    def load(self) -> State | None:
        """Return the state in the file, or None if there is no file."""
        if self.path is None or not self.path.exists():
            return None
        try:
            with open(self.path, "rb") as stream, np.load(stream, allow_pickle=False) as file:
                if (damaged := file.zip.testzip()) is not None:
                    raise ValueError(f"{damaged} does not match its checksum.")
                version = int(file["version"])
                if version <= VERSION:
                    return self._restore(_tree(dict(file)), version)
        except Exception as error:  # zipfile, its decompressors and NumPy each have errors of their own for bad bytes
            raise self.refuse(f"is truncated, damaged or not a checkpoint ({type(error).__name__})") from error
        raise self.refuse(f"has format version {version}, and needs a newer mlsa_jax than this, which reads {VERSION}")

    def _restore(self, tree: dict[str, Any], version: int) -> State:
        """Return the state that a file's entries hold, and keep what else they say of their run."""
        if "search" in tree:
            run = _record(search.State, from_version_1(tree["search"]) if version == 1 else tree["search"])
        else:
            run = _record(Carry, tree["carry"])
        identity = json.loads(str(tree["identity"]))
        self._loaded_identity = identity
        self.stored_probe = tree.get("probe", np.zeros(0))
        return State(run, tree["start"], tuple(identity.items()), str(tree.get("fingerprint", "")))

    def save(self, state: Callable[[], State], now: bool = False, call: Callable[..., None] = _uninterrupted) -> None:
        """Save if it is time to. A failure leaves the last good file, and the run goes on."""
        if self.path is None or not (now or time.monotonic() - self._last >= self.interval):
            return
        self._after_saving = []
        try:
            with jax.core.eval_context():  # a signal may come in the middle of a trace
                self._save(state(), call)
        finally:
            waiting, self._after_saving = self._after_saving, None
            for action in waiting:
                action()

    @contextlib.contextmanager
    def saving_on_sigterm(self, state: Callable[[], State]) -> Iterator[None]:
        """The signal then does what it would have done. In a cluster, it may reach any of the hosts."""
        with contextlib.ExitStack() as stack:
            if self.is_kept:
                stack.enter_context(signals.catching(signal.SIGTERM, functools.partial(self._terminated, state)))
                stack.enter_context(self.hosts.before_signals(lambda: self.save(state, now=True)))
            yield

    def _terminated(self, state: Callable[[], State], pass_on: signals.PassOn) -> None:
        if self._after_saving is not None:
            self._after_saving.append(lambda: self._terminated(state, pass_on))
            return
        self.save(state, now=True, call=operator.call)  # the signal may have come inside a thread pool's lock
        self.hosts.put_off(pass_on)

    def _save(self, current: State, call: Callable[..., None]) -> None:
        arrays: dict[str, Any] = dict(_entries("carry" if isinstance(current._run, Carry) else "search", current._run))
        arrays |= {"fingerprint": np.array(current._fingerprint or "")}
        arrays |= {"version": np.int64(VERSION), "identity": np.array(json.dumps(dict(current._identity)))}
        try:
            call(self._write, arrays | {"start": current._start, "probe": self.probe})
        except OSError as error:
            if not self._warned:
                self._warned = True
                alerts.warn(
                    f"The checkpoint {self.path} was not saved: {error}. The run goes on, and the last good file stays."
                )
        self._last = time.monotonic()
