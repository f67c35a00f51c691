import os
from pathlib import Path

import hypothesis
import jax
import pytest

from iqa_jax import train_and_evaluate
from tests.helpers import make_rated, small_config

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=40, database=None
)
hypothesis.settings.load_profile("seeded")
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_platforms", "cpu")
os.environ["JAX_PLATFORMS"] = "cpu"  # for the processes that tests start
# Tiny networks spend their time compiling, not running.
os.environ["XLA_FLAGS"] = "--xla_backend_optimization_level=0"


@pytest.fixture(scope="session", autouse=True)
def cache(tmp_path_factory):
    """A cache of the tests' own. Their processes share its compiled programs."""
    folder = tmp_path_factory.mktemp("cache")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("IQA_JAX_CACHE", str(folder))
        jax.config.update("jax_compilation_cache_dir", str(folder / "compiled"))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
        yield folder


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
