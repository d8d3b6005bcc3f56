import gc
import os
import signal
from importlib.metadata import version
from pathlib import Path

# Nearly all of the suite's time is compilation. These halve it, and XLA's older CPU code
# generator, where JAX has it, does so again. Tests that need optimized code start a process.
FLAGS = ["--xla_backend_optimization_level=0", "--xla_cpu_parallel_codegen_split_count=1"]
if tuple(map(int, version("jaxlib").split(".")[:2])) < (0, 11):
    FLAGS += ["--xla_cpu_use_fusion_emitters=false"]
FLAGS += ["--xla_force_host_platform_device_count=4"]

os.environ["XLA_FLAGS"] = " ".join([*FLAGS, os.environ.get("XLA_FLAGS", "")])
os.environ.setdefault("JAX_PLATFORMS", "cpu")
# Idle BLAS threads spin, and starve the other test processes.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("JAX_INCLUDE_FULL_TRACEBACKS_IN_LOCATIONS", "0")
# Tracing makes many small objects, and Python would search all that JAX keeps after every few.
gc.set_threshold(100_000, 20, 100)
# A job in the background ignores Ctrl-C, and so would the tests of it.
signal.signal(signal.SIGINT, signal.default_int_handler)

import jax
import pytest

from jaxstoch.core import xla

# Most users have one device. The other three are for the tests that name a mesh.
xla.on_one_cpu = lambda: xla.on_cpu()


@pytest.fixture(autouse=True, scope="module")
def free_compiled_code():
    """Each compiled kernel takes memory maps, and Linux kills a process at 65,530 of them."""
    yield
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 25_000:
        jax.clear_caches()


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield


@pytest.fixture
def on_an_accelerator(monkeypatch):
    """The library traces as it would where the default device is no CPU."""
    jax.clear_caches()
    monkeypatch.setattr(xla, "on_cpu", lambda: False)
    yield
    jax.clear_caches()


@pytest.fixture
def compilations():
    """A list that gains an entry whenever JAX lowers a program."""
    seen = []

    def listen(event, duration, **details):
        if event == "/jax/core/compile/jaxpr_to_mlir_module_duration":
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
