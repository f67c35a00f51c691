"""What made a score. Scores are on one scale only if all of it is the same."""

import hashlib
import json
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from iqa_jax.errors import UsageError

if TYPE_CHECKING:
    from iqa_jax.scoring.scorer import Scorer

Settings = dict[str, Any]  # JSON, under the names of the flags that set it


def model_name(location: str | None, card: Mapping[str, Any]) -> str:
    """A shipped model's numbered name. Any other has its method and a digest, wherever it lies."""
    from iqa_jax.scoring import shipped

    if (location := location or "default") in shipped.NAMES:
        return shipped.GENERATIONS.get(location, (location,))[0]
    backbone = (card["backbone"] or {}).get("digest")
    parts = card["checksums"]["model"], backbone, card["preprocessing"], card["task"]["scale"]
    digest = hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()
    return f"{card['config']['method']}-{digest[:12]}"


def settings_of(scorer: "Scorer", interval: float | None) -> Settings:
    return {
        "checkpoint": scorer.name,
        "viewing_size": scorer.preprocessing.viewing_size or "native",
        "precision": scorer.precision,
        "interval": interval,
    }


def check_same(where: object, recorded: Settings, present: Settings) -> None:
    """Refuses, by name, each of the `present` settings that differs from the recorded one."""
    if names := [name for name in present if recorded.get(name) != present[name]]:
        then, now = (" and ".join(_said(n, s.get(n)) for n in names) for s in (recorded, present))
        raise UsageError(
            f"{where} was made {then}, but this run is {now}. The two must not be mixed: "
            "use the same as before, or another folder or file."
        )


def _said(name: str, value: Any) -> str:
    flag = "--" + name.replace("_", "-")
    if isinstance(value, bool) or value in (None, []):
        return f"with {flag}" if value else f"without {flag}"
    if name == "checkpoint":
        return f"with the model {value}"
    return f"with {flag} {','.join(value) if isinstance(value, list) else value}"
