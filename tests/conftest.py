"""The whole suite runs under JAX's strict checks, on two CPU devices."""

import contextlib
import os

import jax
import pytest
from hypothesis import HealthCheck, settings

from mlsa_jax._engine import buckets
from mlsa_jax._problem.versions import enable_x64

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=1")  # as eager calls do: it compiles sooner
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
