"""The tutorials run as they are written, with the real weights and the whole demo database."""

import json
import os
import subprocess
import sys

import pytest

from tests.test_docs import blocks

pytestmark = [pytest.mark.slow, pytest.mark.network]


def run(name, folder, then):
    code = "\n".join([*blocks(f"docs/tutorials/{name}.md", "python"), then])
    assert "._" not in code.replace(then, "")
    (folder / "tutorial.py").write_text(code)
    as_a_user = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    result = subprocess.run(
        [sys.executable, "tutorial.py"], cwd=folder, env=as_a_user, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr
    print(result.stdout)
    return result


def test_a_loop_of_ones_own_learns_and_restores(tmp_path):
    check = "assert (forward(restored, test[0]) == forward(nnx.view(model, deterministic=True, "
    check += "use_running_average=True), test[0])).all()\nprint(srcc)"
    assert float(run("own_loop", tmp_path, check).stdout.split()[-1]) > 0.6


def test_a_method_of_ones_own_stops_and_resumes_to_the_same_result(tmp_path):
    check = "assert results == iqa_jax.train_and_evaluate(get_config(), 'runs/undisturbed')"
    result = run("own_method", tmp_path, check)
    assert "Stopped." in result.stdout and "Stopped and saved at step 32" in result.stderr
    assert json.loads((tmp_path / "runs/mlp/metrics.json").read_text())["srcc"] > 0.6
