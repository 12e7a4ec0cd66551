"""Checkpoints: a run's state as plain arrays in one .npz file.

`schema.py` names the arrays, `migration.py` reads earlier formats, and docs/long-runs.md describes the file. This
module decides when to write, and makes sure that no failure costs the last good file: a new one is written beside it,
flushed to the disk, and only then renamed over it.
"""

import contextlib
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
from . import schema
from .migration import migrated
from .schema import VERSION
from .state import State


def _uninterrupted(function: Callable[..., None], *arguments: Any) -> None:
    """Call a function on another thread, and wait for it.

    Ctrl-C reaches only the main thread. Inside `zipfile` it could turn into a ValueError, and lose the run.
    """
    cores.on_thread("checkpoints", 1, function, *arguments).result()


def heeding_sigterm(path: Any, hosts: Hosts) -> contextlib.AbstractContextManager[None]:
    """Return a context for a whole call, which puts SIGTERM off until the hosts next meet, if there is a checkpoint.

    `jax.distributed` would swallow a signal that comes before there is anything to save.
    """
    if path is not None and jax.distributed.is_initialized():
        return signals.catching(signal.SIGTERM, hosts.put_off)
    return contextlib.nullcontext()


class Checkpoint:
    """A file that a run resumes from, and saves to every `interval` seconds. With no path it does nothing.

    Of the hosts that share a run, the first that has a path leads, and no other touches a file. So `is_kept` says
    whether the run has a checkpoint at all, and `path` is None on every host but the leader.
    """

    def __init__(self, path: Any, interval: float, hosts: Hosts) -> None:
        if path is not None and not isinstance(path, str | os.PathLike):
            raise TypeError(f"checkpoint must be a path, not {path!r}.")
        self.interval = checks.positive(interval, "checkpoint_every", infinite=True)
        self.hosts = hosts
        has_path = hosts.each(lambda: path is not None)
        hosts.leader = int(np.argmax(has_path))
        self.is_kept = any(has_path)
        self.path = pathlib.Path(path).expanduser().resolve() if path is not None and hosts.leads else None

        # Draws by which a run with `steps=` recognises its sampler: this run's, and those in the file that it loaded.
        self.probe = np.zeros(0)
        self.stored_probe = np.zeros(0)

        self._loaded_identity: dict[str, str] | None = None
        self._last_saved = time.monotonic()
        self._has_warned = False
        self._writing = threading.Lock()
        self._after_saving: list[Callable[[], None]] | None = None  # None unless a save is under way
        if self.path is not None:
            _require_writable(self.path)

    def refuse(self, reason: str, kind: type[ValueError] = ValueError) -> ValueError:
        """Return the error that says why the file cannot be used. The reason continues "The checkpoint ..."."""
        return kind(
            f"The checkpoint {self.path} {reason}. It is untouched: give another path, or delete it to start again."
        )

    def load(self) -> State | None:
        """Return the state in the file, or None if there is no file."""
        if self.path is None or not self.path.exists():
            return None
        try:
            with _opened(self.path) as file:
                assert file.zip is not None
                damaged = file.zip.testzip()
                if damaged is not None:
                    raise ValueError(f"{damaged} does not match its checksum.")
                version = int(file["version"])
                if version <= VERSION:
                    return self._restore(migrated(schema.nested(file), version))
        except Exception as error:  # zipfile, its decompressors and NumPy each have errors of their own for bad bytes
            raise self.refuse(f"is truncated, damaged or not a checkpoint ({type(error).__name__})") from error
        raise self.refuse(f"has format version {version}, and needs a newer mlsa_jax than this, which reads {VERSION}")

    def _restore(self, entries: schema.Entries) -> State:
        """Return the state that a file's entries hold, and keep what else they say of their run."""
        run = schema.run_from(entries)
        identity = json.loads(str(entries["identity"]))
        self._loaded_identity = identity
        self.stored_probe = entries.get("probe", np.zeros(0))
        return State(run, entries["start"], tuple(identity.items()), str(entries.get("fingerprint", "")))

    def save(self, state: Callable[[], State], now: bool = False, call: Callable[..., None] = _uninterrupted) -> None:
        """Save `state()` if it is time to, or `now`. A failure leaves the last good file, and the run goes on.

        `call(function, *arguments)` makes the call that writes.
        """
        is_due = now or time.monotonic() - self._last_saved >= self.interval
        if self.path is None or not is_due:
            return
        self._after_saving = []
        try:
            with jax.core.eval_context():  # a signal may come in the middle of a trace
                self._save(state(), call)
        finally:
            waiting = self._after_saving
            self._after_saving = None
            for action in waiting:
                action()

    def _save(self, state: State, call: Callable[..., None]) -> None:
        """Write a state to the file. Only the first failure is warned of."""
        arrays = dict(schema.flattened(schema.entries_of(state._run)))
        arrays["fingerprint"] = np.array(state._fingerprint or "")
        arrays["version"] = np.array(VERSION, np.int64)
        arrays["identity"] = np.array(json.dumps(dict(state._identity)))
        arrays["start"] = state._start
        arrays["probe"] = self.probe
        try:
            call(self._write, arrays)
        except OSError as error:
            if not self._has_warned:
                self._has_warned = True
                alerts.warn(
                    f"The checkpoint {self.path} was not saved: {error}. The run goes on, and the last good file stays."
                )
        self._last_saved = time.monotonic()

    def _write(self, arrays: dict[str, np.ndarray]) -> None:
        """Replace the file with these arrays, unless another run has saved to its path since this one began."""
        assert self.path is not None
        with self._writing:  # a write whose caller Ctrl-C has stopped goes on, on its own thread
            ours = None, self._loaded_identity, json.loads(str(arrays["identity"]))
            if _identity_in(self.path) not in ours:
                raise FileExistsError("another run saves to it, and each needs a path of its own")
            _replace(self.path, arrays)

    @contextlib.contextmanager
    def saving_on_sigterm(self, state: Callable[[], State]) -> Iterator[None]:
        """Within this context SIGTERM saves `state()`, and then does what it would have done.

        In a cluster, it may reach any of the hosts.
        """
        with contextlib.ExitStack() as stack:
            if self.is_kept:
                stack.enter_context(signals.catching(signal.SIGTERM, functools.partial(self._terminated, state)))
                stack.enter_context(self.hosts.before_signals(lambda: self.save(state, now=True)))
            yield

    def _terminated(self, state: Callable[[], State], pass_on: signals.PassOn) -> None:
        """Handle SIGTERM: save and pass the signal on, after any save that it has interrupted."""
        if self._after_saving is not None:
            self._after_saving.append(lambda: self._terminated(state, pass_on))
            return
        self.save(state, now=True, call=operator.call)  # the signal may have come inside a thread pool's lock
        self.hosts.put_off(pass_on)


@contextlib.contextmanager
def _opened(path: pathlib.Path) -> Iterator[np.lib.npyio.NpzFile]:
    """Open a checkpoint for reading. The stream is closed even if NumPy refuses its bytes."""
    with open(path, "rb") as stream, np.load(stream, allow_pickle=False) as file:
        yield file


def _identity_in(path: pathlib.Path) -> dict[str, str] | None:
    """Return the identity of the run that saved a file. What is missing or cannot be read is no run's."""
    try:
        with _opened(path) as file:
            return json.loads(str(file["identity"]))
    except Exception:
        return None


def _scratch_path(path: pathlib.Path) -> pathlib.Path:
    """Return the hidden file beside a checkpoint that this process writes first."""
    return path.with_name(f".{path.name}.partial{jax.process_index() or ''}")


def _try_writing(path: pathlib.Path) -> None:
    """Write a scratch file beside a checkpoint, and remove it."""
    scratch = _scratch_path(path)
    scratch.write_bytes(b"0")
    scratch.unlink()


def _require_writable(path: pathlib.Path) -> None:
    """Refuse a path that cannot be written to, before the run has anything to lose."""
    try:
        if path.is_dir():
            raise IsADirectoryError("it is a directory")
        _uninterrupted(_try_writing, path)
    except OSError as error:
        raise ValueError(f"checkpoint cannot be written to {path}: {error}. Choose another path.") from error


def _replace(path: pathlib.Path, arrays: dict[str, Any]) -> None:
    """Put a file of these arrays at the path, in one step that either happens whole or not at all."""
    scratch = _scratch_path(path)
    try:
        with open(scratch, "wb") as stream:
            np.savez(stream, **arrays)
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(scratch, path)
    finally:
        with contextlib.suppress(OSError):
            scratch.unlink(missing_ok=True)
