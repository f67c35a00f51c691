"""Only proof makes a checkpoint damaged, and no failure of a file operation harms one."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from etils import epath
from hypothesis import given
from hypothesis import strategies as st

from iqa_jax import checkpoints
from iqa_jax.checkpoints import single, storage
from tests.helpers import ROOT
from tests.training import faults


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = epath.Path(tmp_path_factory.mktemp("checkpoints"))
    faults.save(folder, 1)
    return folder / "1"


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(storage, "PAUSES", (0,))


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux" or not shutil.which("cc"), reason="needs Linux and cc")
def test_every_file_operation_fails_in_turn(tmp_path):
    library, source = tmp_path / "faults.so", Path(faults.__file__).with_suffix(".c")
    subprocess.run(["cc", "-shared", "-fPIC", "-o", library, source, "-ldl"], check=True)
    words = [sys.executable, "-m", faults.__name__, tmp_path]
    options = {"env": os.environ | {"LD_PRELOAD": str(library)}, "cwd": ROOT, "timeout": 400}
    done = subprocess.run(words, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr[-3000:]
    counts = [int(line.split()[1]) for line in done.stdout.splitlines()]
    assert len(counts) == 6
    assert min(counts) > 20
    for reason in ("the disk is full", "[Errno 13]", "ABORTED"):  # the last is TensorStore's
        assert reason in done.stderr


@given(st.data())
def test_any_harm_to_a_file_is_damage_or_changes_nothing(saved, data):
    files = sorted(faults.contents(saved).items())
    name, content = data.draw(st.sampled_from([f for f in files if f[0].name != single.CARD]))
    at = data.draw(st.integers(0, len(content)))
    harmed = data.draw(
        st.sampled_from([None, content[:at], content[:at] + b"\0" + content[at + 1 :]])
    )
    (saved / name).unlink() if harmed is None else (saved / name).write_bytes(harmed)
    try:
        found, damaged = checkpoints.newest(saved.parent, ("model",))
    finally:
        (saved / name).write_bytes(content)
    if found:
        np.testing.assert_array_equal(found[1]["model"]["weights"], faults.arrays(1)["weights"])
    assert damaged == ([] if found else [saved])


@pytest.mark.parametrize(
    ("message", "error"),
    [
        ("NOT_FOUND: Metadata at 'w/zarr.json' does not exist", single.DamagedError),
        ("DATA_LOSS: Error reading [http_response_code='503']", storage.StorageError),
        ("NOT_FOUND: Failed to open [os_error_code='19']", storage.StorageError),
        ("PERMISSION_DENIED: Error reading [http_response_code='403']", storage.StorageError),
        ("", storage.StorageError),
    ],
)
def test_what_counts_as_proof(saved, monkeypatch, message, error):
    def fail(*arguments):
        raise KeyError("incompatible handler") from ValueError(message)

    monkeypatch.setattr(single.ocp, "load_checkpointables", fail)
    with pytest.raises(error):
        checkpoints.load(saved, ("model",))


def test_pruning_takes_only_our_own_older_checkpoints(tmp_path):
    kept = {"5", "8", "9", "best", "checkpoints", "damaged-2-a1b2c3", ".nfs01"}
    for name in (*kept, "2", "7", "9.orbax-checkpoint-tmp"):
        (tmp_path / name).mkdir()
    checkpoints.prune(epath.Path(tmp_path), [8, 5])
    assert {path.name for path in tmp_path.iterdir()} == kept


def test_what_the_first_release_saved_under_brackets_opens(tmp_path):
    path, arrays = tmp_path / "[lr=1e-3]/1", faults.arrays(1)
    card = {"format": 1, "step": 1, "checksums": {"model": checkpoints.digest(arrays)}}
    single.ocp.save_checkpointables(path, {"model": arrays}, custom_metadata=card)
    assert faults.restore(epath.Path(path.parent)) == 1
