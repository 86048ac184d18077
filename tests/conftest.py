import os
import shutil
import tempfile

# Compilation is nearly all of the suite's time: skip LLVM's optimizations, unless asked not to,
# and share compiled programs between workers and subprocesses for the length of the run.
if not os.environ.get("SEBR_JAX_TEST_OPTIMIZED"):
    os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")
OWN_CACHE = None if "JAX_COMPILATION_CACHE_DIR" in os.environ else tempfile.mkdtemp()
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", OWN_CACHE or "")
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.2")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["MPLBACKEND"] = "agg"

import jax  # noqa: E402
import pytest  # noqa: E402
from hypothesis import settings  # noqa: E402

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")


def pytest_unconfigure():
    if OWN_CACHE:
        shutil.rmtree(OWN_CACHE, ignore_errors=True)


@pytest.fixture(params=["float32", "float64"])
def dtype(request):
    with jax.enable_x64(request.param == "float64"):
        yield request.param


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(autouse=True, scope="module")
def _release_programs():
    """Every compiled kernel holds memory mappings, of which a process may have only so many."""
    yield
    jax.clear_caches()
