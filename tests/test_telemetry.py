"""Importing the package switches off our libraries' usage reports, unless the user has chosen."""

import os
import subprocess
import sys

import pytest

from tests.helpers import ROOT

VARIABLES = ["ORT_DISABLE_TELEMETRY", "HF_HUB_DISABLE_TELEMETRY", "HF_HUB_DISABLE_UPDATE_CHECK"]
HUB = "from huggingface_hub import constants as hub"
HUB_SETTINGS = "print(hub.HF_HUB_DISABLE_TELEMETRY, hub.HF_HUB_DISABLE_UPDATE_CHECK)"
# The real ONNX Runtime is never started here: if the code were wrong, it would report.
RUNTIME = """
import os
print("imported with", os.environ.get("ORT_DISABLE_TELEMETRY"))
def disable_telemetry_events():
    print("disabled")
"""


@pytest.fixture
def run(tmp_path):
    (tmp_path / "onnxruntime.py").write_text(RUNTIME)
    unset = [*VARIABLES, "DISABLE_TELEMETRY", "DO_NOT_TRACK"]
    environment = {name: value for name, value in os.environ.items() if name not in unset}
    environment |= {"PYTHONPATH": f"{tmp_path}{os.pathsep}{ROOT}", "HF_HUB_OFFLINE": "1"}

    def output(*statements, **chosen):
        command = [sys.executable, "-c", "\n".join(statements)]
        return subprocess.check_output(command, env=environment | chosen, text=True).splitlines()

    return output


def test_the_libraries_start_with_their_reports_off(run):
    found = run("import iqa_jax.cli", "import onnxruntime", HUB, HUB_SETTINGS)
    assert found == ["imported with 1", "True True"]


def test_libraries_that_were_imported_first_are_told(run):
    found = run("import onnxruntime", HUB, "import iqa_jax", HUB_SETTINGS)
    assert found == ["imported with None", "disabled", "True True"]


@pytest.mark.parametrize("order", [1, -1])
def test_the_users_own_choice_stands(run, order):
    imports = ["import iqa_jax", f"import onnxruntime; {HUB}"][::order]
    found = run(*imports, HUB_SETTINGS, **dict.fromkeys(VARIABLES, "0"))
    assert found == ["imported with 0", "False False"]
