"""`python -m mlsa_jax bench`: what it prints, and that its checks can fail."""

import math
import os
import re
import subprocess
import sys
from types import SimpleNamespace

import jax
import numpy as np
import pytest

from mlsa_jax import _bench
from mlsa_jax.__main__ import main

SMALL = """
from mlsa_jax import __main__, _bench
_bench.TRUSTED_SECONDS = 1e-3
_bench.TOL = 1e-3
_bench.STEPS = 12
_bench.LEVELS = 2
_bench.VARIANCES = _bench.VARIANCES[:2]
__main__.main()
"""


@pytest.mark.extended
def test_the_report_is_whole_and_leaves_the_cache_alone(tmp_path):
    """In a process of its own, since JAX decides only once whether to use its persistent cache."""
    cache = dict.fromkeys(("JAX_COMPILATION_CACHE_DIR", "XDG_CACHE_HOME"), str(tmp_path))
    env = os.environ | cache | {"JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    done = subprocess.run(
        [sys.executable, "-c", SMALL, "bench", "--full", "--seed", "1"], capture_output=True, text=True, env=env
    )
    assert done.returncode == 0 and "Warning" not in done.stderr, done.stdout + done.stderr
    lines = [
        rf"Device .*platform {jax.default_backend()}, count \d.*",
        rf"Versions .*JAX {re.escape(jax.__version__)}, jaxlib .*",
        r"Floats +float32",
        r"Memory limit +[\d,]+ MiB",
        r"Seed +1",
        *(rf"  .*{name}( +-?[\d.]+){{3}}" for name in ("tol=0.001", "gradient", "steps=12")),
        *(rf" +{level} +{4**level}( +[\d,.]+){{3}}" for level in (1, 2)),
        r"Peak memory +[\d,]+ MiB \(the (device|process)'s .*",
        r"6 of 6 checks passed.*",
    ]
    assert not [line for line in lines if not re.search(f"^{line}$", done.stdout, re.MULTILINE)], done.stdout
    assert done.stdout.count("  passed  ") == 6 and "FAILED" not in done.stdout
    assert not list(tmp_path.iterdir())


def root(theta, stderr=1e-4, ok=True):
    """Return a stand-in for a solution."""
    return SimpleNamespace(theta=theta, stderr=stderr, bias=0.0, ok=ok)


def levels_with(factor):
    """Return a stand-in for `_moments`, whose last level has this many times the known variance."""

    def square(counts):
        return (counts - 1) * np.array(_bench.VARIANCES) * [1, 1, 1, 1, 1, factor]

    return lambda source, counts: SimpleNamespace(square=square(np.resize(counts, 6)))


def in_tf32(theta, key, level, matrix, exact=_bench._product):
    """The benchmark's matrix product, with its factors rounded as a GPU would by default."""
    return exact(theta, key, level, jax.lax.reduce_precision(matrix, exponent_bits=8, mantissa_bits=10))


RIGHT = {
    "_to_tolerance": lambda key: root(0.2003),
    "_by_steps": lambda key: root(0.2 + 0 * jax.random.key_data(key)[0]),
    "_derivative": lambda key: 0.179,
    "_moments": levels_with(1.1),
}
WRONG = [
    ("root by tol", "_to_tolerance", lambda key: root(0.2005)),
    ("root by tol", "_to_tolerance", lambda key: root(0.2, ok=False)),
    ("root by tol", "_to_tolerance", lambda key: root(0.3, stderr=math.inf)),
    ("root by steps", "_by_steps", lambda key: root(0.1995 + 0 * jax.random.key_data(key)[0])),
    ("derivative", "_derivative", lambda key: 0.175),
    ("derivative", "_derivative", lambda key: math.nan),
    ("vmap", "_by_steps", lambda key: root(jax.numpy.asarray(0.2 + 1e-4 * isinstance(key, jax.core.Tracer)))),
    ("variances", "_moments", levels_with(1.2)),
    ("a sampler's matrix product", "_product", in_tf32),
]


def exit_code(monkeypatch, changes, *flags):
    """Run the command on right stand-ins, except for these changes, and return its exit code."""
    for each, function in (RIGHT | changes | {"TRUSTED_SECONDS": 0, "LEVELS": 0}).items():
        monkeypatch.setattr(_bench, each, function)
    monkeypatch.setattr(sys, "argv", ["mlsa_jax", "bench", *flags])
    monkeypatch.setattr(jax.config, "update", lambda *setting: None)
    with pytest.raises(SystemExit) as stop, jax.debug_key_reuse(False):
        main()
    return stop.value.code


@pytest.mark.parametrize("check, name, wrong", WRONG)
def test_a_wrong_answer_fails_its_own_check_and_the_command(check, name, wrong, monkeypatch, capsys):
    code = exit_code(monkeypatch, {name: wrong}, "--full")
    failed = [line for line in capsys.readouterr().out.splitlines() if "FAILED" in line]
    assert code == 1 and len(failed) == 1 and failed[0].startswith(f"  FAILED  {check}")


def test_a_machine_that_compiles_slowly_gets_a_shorter_report_that_says_so(monkeypatch, capsys):
    assert exit_code(monkeypatch, {"SOLVING_SECONDS": 0}) == 0
    printed = capsys.readouterr().out
    assert printed.count("left out for time") == 3 and "Throughput" in printed and "3 of 3 checks passed" in printed


def test_draws_grow_until_the_time_is_long_enough_and_neither_compiling_nor_padding_counts():
    for rate, width in ((1e5, 8), (1e12, 8), (1e5, 1 << 16)):
        seen = set()

        def seconds_for(draws, rate=rate, width=width, seen=seen):
            compiling = 10.0 * (draws not in seen)
            seen.add(draws)
            return compiling + max(draws, width) / rate

        draws, seconds = _bench._long_enough(seconds_for)
        assert draws / seconds == pytest.approx(rate)
        assert _bench.TRUSTED_SECONDS <= seconds <= 2 * max(_bench.TRUSTED_SECONDS, 4 * width / rate)


def test_peak_memory_is_the_devices_or_else_in_the_systems_unit(monkeypatch):
    stats = {"peak_bytes_in_use": 3 << 20}
    monkeypatch.setattr(_bench, "default_device", lambda: SimpleNamespace(memory_stats=lambda: stats))
    assert _bench._peak_memory().startswith("3 MiB (the device's")
    stats.clear()
    usage = SimpleNamespace(RUSAGE_SELF=0, getrusage=lambda who: SimpleNamespace(ru_maxrss=1 << 20))
    for system, resource, start in (("linux", usage, "1,024 MiB"), ("darwin", usage, "1 MiB"), ("win32", None, "unk")):
        monkeypatch.setattr(_bench, "sys", SimpleNamespace(platform=system))
        monkeypatch.setitem(sys.modules, "resource", resource)
        assert _bench._peak_memory().startswith(start)
