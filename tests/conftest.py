"""The whole suite runs under JAX's strict checks, on two CPU devices."""

import contextlib
import os

# This must be set before NumPy loads. Idle threads of its BLAS spin, and so take the other worker's core.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax
import pytest
from hypothesis import HealthCheck, settings

from mlsa_jax._jax.versions import enable_x64
from mlsa_jax._sampling import buckets

# Most of the tests' time goes into compiling, and these flags halve it. The Makefile says which runs go without them.
_XLA_FLAGS = ["--xla_backend_optimization_level=1"]  # as eager calls do
if jax.__version_info__ < (0, 11):  # XLA ends the process at a flag that it no longer has
    _XLA_FLAGS += ["--xla_cpu_use_fusion_emitters=false", "--xla_cpu_parallel_codegen_split_count=1"]

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("XLA_FLAGS", " ".join(_XLA_FLAGS))
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_debug_key_reuse", True)

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=40, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

_compiled = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, seconds, **details: (
        event.endswith("backend_compile_duration") and _compiled.append(details.get("fun_name"))
    )
)


@pytest.hookimpl(wrapper=True)
def pytest_pycollect_makeitem():
    """Under `@pytest.mark.quick_cases(*ids)`, every other case of a parametrised test is marked `extended`."""
    cases = yield
    if isinstance(cases, list) and cases and (marker := cases[0].get_closest_marker("quick_cases")):
        ids = [case.callspec.id for case in cases]
        if unknown := set(marker.args) - set(ids):
            raise ValueError(f"{cases[0].originalname} has no cases {sorted(unknown)}. Its cases are {ids}.")
        for case in cases:
            if case.callspec.id not in marker.args:
                case.add_marker("extended")
    return cases


@pytest.fixture
def compilations():
    """`with compilations() as names:` collects the names of what is compiled inside."""

    @contextlib.contextmanager
    def watch():
        names, before = [], len(_compiled)
        yield names
        names += _compiled[before:]

    return watch


@pytest.fixture
def gpu(monkeypatch):
    """The GPU's policy, on the CPU."""
    monkeypatch.setattr(buckets, "CPU", buckets.GPU)


@pytest.fixture
def x64():
    with enable_x64():
        yield


@pytest.fixture(params=["float32", "float64"])
def precision(request):
    with enable_x64(request.param == "float64"):
        yield request.param
