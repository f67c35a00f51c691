"""Sharing a machine. Files stand in for the GPUs' drivers."""

import os
import subprocess
import sys

import jax
import pytest

from iqa_jax import UserError, devices, heap
from iqa_jax.cli import main
from iqa_jax.scoring import inference
from tests.helpers import flags, small, tiny_model
from tests.training.processes import finish, started, training

OPTIONS = "from jaxlib import xla_client; print(xla_client.generate_pjrt_gpu_plugin_options())"


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """Makes a machine of some files. JAX has not started on it, and nobody has chosen a device."""

    def make(*names, **environment):
        for name in names:
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).touch()
        monkeypatch.setattr(os, "environ", environment)
        monkeypatch.syspath_prepend(tmp_path)

    monkeypatch.setattr(devices, "_ROOT", tmp_path)
    monkeypatch.setattr(devices, "jax_has_started", lambda: False)
    monkeypatch.setattr(devices, "_chosen_platforms", lambda: os.environ.get("JAX_PLATFORMS"))
    devices.warn_of_unused_gpu.cache_clear()
    return make


@pytest.mark.slow
@pytest.mark.parametrize(
    ("own", "expected"),
    [({}, "'preallocate': False"), ({"XLA_PYTHON_CLIENT_PREALLOCATE": "1"}, "'preallocate': True")],
)
def test_scoring_takes_gpu_memory_as_needed_unless_the_user_chose(workdir, own, expected):
    plain = {key: value for key, value in os.environ.items() if "_CLIENT_" not in key}
    code = f"import iqa_jax; iqa_jax.load({str(workdir)!r}); {OPTIONS}"
    found = subprocess.check_output([sys.executable, "-c", code], env=plain | own, text=True)
    assert expected in found


def test_training_and_a_chosen_share_of_memory_keep_jaxs_way(machine):
    machine()
    main(["train", "--config", "dcq", "--print-config"])
    assert not os.environ
    main(["datasets"])
    assert os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] == "false"
    machine(XLA_PYTHON_CLIENT_MEM_FRACTION=".3")
    devices.take_gpu_memory_as_needed()
    assert "XLA_PYTHON_CLIENT_PREALLOCATE" not in os.environ


@pytest.mark.parametrize(
    ("files", "environment", "advice"),
    [
        (["dev/nvidia3"], {}, "extra cuda13"),
        (["dev/kfd", "opt/rocm"], {}, "ROCm"),
        (["dev/kfd"], {}, None),
        (["dev/nvidia0"], {"CUDA_VISIBLE_DEVICES": ""}, None),
        (["dev/nvidia0"], {"JAX_PLATFORMS": "cpu"}, None),
    ],
)
def test_a_gpu_that_jax_has_not_found_is_named_once(
    machine, rated, caplog, files, environment, advice
):
    model = tiny_model(rated, "dcq")[0]
    machine(*files, **environment)
    for _ in range(2):
        inference.CompiledHead(model)
    assert [advice in message for message in caplog.messages] == [True] * bool(advice)


def test_int8_says_that_it_leaves_an_accelerator_idle(rated, monkeypatch, caplog):
    pytest.importorskip("onnxruntime")
    encoder = tiny_model(rated, "blend", precision="int8")[0].encoder
    inference.Encoder(encoder)
    assert not caplog.messages
    monkeypatch.setattr(inference, "_on_cpu", lambda: False)
    assert not inference.Encoder(encoder).fed
    assert "int8 runs on the CPU" in caplog.text


@pytest.mark.skipif(not heap._is_glibc(), reason="only glibc is tuned")
@pytest.mark.parametrize(
    ("files", "environment", "tuned"),
    [
        (["dev/nvidia0", "jax_plugins/cuda.py"], {}, False),
        (["libtpu/__init__.py"], {}, False),
        ([], {"JAX_PLATFORMS": "cuda,cpu"}, False),
        (["jax_plugins/cuda.py"], {}, True),
        (["dev/nvidia0", "jax_plugins/cuda.py"], {"JAX_PLATFORMS": "cpu"}, True),
    ],
)
def test_the_allocator_is_tuned_only_for_a_cpu(machine, monkeypatch, files, environment, tuned):
    machine(*files, **environment)
    calls = []
    library = type("Library", (), {"mallopt": staticmethod(lambda *option: calls.append(option))})
    monkeypatch.setattr(heap.ctypes, "CDLL", lambda _: library)
    heap.keep_freed_memory()
    assert bool(calls) == tuned


def test_determinism_adds_to_the_users_flags_or_says_that_it_is_too_late(machine, monkeypatch):
    machine(XLA_FLAGS="--xla_gpu_autotune_level=2")
    for _ in range(2):
        devices.make_deterministic()
    both = "--xla_gpu_autotune_level=2 --xla_gpu_exclude_nondeterministic_ops=true"
    assert os.environ["XLA_FLAGS"] == both
    monkeypatch.setattr(devices, "jax_has_started", lambda: True)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    devices.make_deterministic()
    machine()
    with pytest.raises(UserError, match=r"too late.*XLA_FLAGS=.--xla_gpu_exclude"):
        devices.make_deterministic()


@pytest.mark.slow
def test_xla_starts_with_the_flags_and_a_run_may_change_the_key(rated, tmp_path):
    keys = small(rated, max_steps=2)
    with started([__name__, *training(tmp_path, keys | {"deterministic": True})[1:]]) as process:
        assert "exclude_nondeterministic_ops=true" in finish(process)[0]  # an unknown one aborts
    assert main(["train", "--config", "gcn_mapper", "--workdir", str(tmp_path), *flags(keys)]) == 0


if __name__ == "__main__":
    main()
    print(os.environ["XLA_FLAGS"])
