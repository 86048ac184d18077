import os
from importlib.metadata import version

# Compilation is nearly all of the suite's time, so XLA is asked to be quick about it.
if not os.environ.get("SEBR_JAX_TEST_OPTIMIZED"):
    older_emitters = " --xla_cpu_use_fusion_emitters=false" * version("jaxlib").startswith("0.10.")
    os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0" + older_emitters)
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["MPLBACKEND"] = "agg"

import jax
import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")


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
