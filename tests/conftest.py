import gc
import os
from pathlib import Path

# Libraries that would call out read these when they are imported. The keys are made up.
os.environ.update(
    ORT_DISABLE_TELEMETRY="1",
    HF_HUB_DISABLE_TELEMETRY="1",
    HF_HUB_DISABLE_UPDATE_CHECK="1",
    HF_UPDATE_DOWNLOAD_COUNTS="0",
    NO_GCE_CHECK="true",
    GCSFS_NO_TELEMETRY="1",
    AWS_EC2_METADATA_DISABLED="true",
    AWS_ACCESS_KEY_ID="testing",
    AWS_SECRET_ACCESS_KEY="testing",
)
os.environ["OMP_NUM_THREADS"] = "1"  # idle threads of BLAS and OpenMP spin; also read on import

import hypothesis
import jax
import pytest

from iqa_jax import train_and_evaluate
from tests.helpers import make_rated, skip_drawing, small_config

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=40, database=None
)
hypothesis.settings.load_profile("seeded")
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_platforms", "cpu")
os.environ["JAX_PLATFORMS"] = "cpu"  # for the processes that tests start
# Tiny networks spend their time compiling, not running. XLA's older emitters take a third as long.
os.environ["XLA_FLAGS"] = "--xla_backend_optimization_level=0"
if jax.__version_info__ < (0, 11):  # XLA aborts on a flag that it no longer knows
    os.environ["XLA_FLAGS"] += " --xla_cpu_use_fusion_emitters=false"
gc.set_threshold(*gc.get_threshold()[:2], 200)  # a full collection visits all that JAX has cached


@pytest.fixture(scope="session", autouse=True)
def cache(tmp_path_factory):
    """A cache of the tests' own. All workers, and all that they start, share compiled programs."""
    folder, shared = tmp_path_factory.mktemp("cache"), tmp_path_factory.getbasetemp()
    shared = shared.parent if "PYTEST_XDIST_WORKER" in os.environ else shared
    settings = {
        "jax_compilation_cache_dir": os.environ.get("JAX_COMPILATION_CACHE_DIR")
        or str(shared / "compiled"),
        "jax_persistent_cache_min_compile_time_secs": 0,
    }
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("IQA_JAX_CACHE", str(folder))
        for name, value in settings.items():
            jax.config.update(name, value)
            patch.setenv(name.upper(), str(value))
        yield folder


@pytest.fixture(autouse=True)
def plots(request, monkeypatch):
    """They are drawn only for the tests of reports, and for fixtures that several tests share."""
    if request.path.parent.name != "evaluation" and request.path.stem != "test_graph_iqa":
        skip_drawing(monkeypatch)


@pytest.fixture(scope="session")
def real_data():
    folder = os.environ.get("IQA_JAX_TEST_DATA")
    if not folder:
        pytest.skip("needs the databases' real label files: set IQA_JAX_TEST_DATA to their folder")
    return Path(folder)


@pytest.fixture(scope="session")
def rated(tmp_path_factory):
    return make_rated(tmp_path_factory.mktemp("rated"))


@pytest.fixture(scope="session")
def workdir(rated, tmp_path_factory):
    """A finished run of two splits."""
    folder = tmp_path_factory.mktemp("run")
    train_and_evaluate(small_config(rated, splits=2, epochs=20), folder)
    return folder
