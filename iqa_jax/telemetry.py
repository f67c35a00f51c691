"""Keep the libraries that we use from reporting to their makers."""

import os
import sys

_VARIABLES = ("ORT_DISABLE_TELEMETRY", "HF_HUB_DISABLE_TELEMETRY", "HF_HUB_DISABLE_UPDATE_CHECK")


def switch_off_telemetry() -> None:
    """A variable that the user has set stays as it is. Child processes inherit the others."""
    unset = [name for name in _VARIABLES if name not in os.environ]
    os.environ.update(dict.fromkeys(unset, "1"))
    # Each library reads its variables once, so one that is already imported must be told.
    for name in unset:
        if hasattr(hub := sys.modules.get("huggingface_hub.constants"), name):
            setattr(hub, name, True)
    if "ORT_DISABLE_TELEMETRY" in unset and (runtime := sys.modules.get("onnxruntime")):
        runtime.disable_telemetry_events()
