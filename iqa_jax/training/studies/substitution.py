"""Which of a study's backbones give way to the user's."""

from collections.abc import Mapping, Sequence

from ml_collections import ConfigDict

from iqa_jax.errors import UsageError, check_choice
from iqa_jax.weights.catalogue import CATALOGUE
from iqa_jax.weights.conversion import Architecture
from iqa_jax.weights.sources import members

BACKBONE = "backbone.name"


def parse_substitutes(entries: Sequence[str]) -> dict[str, str]:
    """Each entry is OLD=NEW."""
    pairs = [entry.partition("=") for entry in entries]
    if not all(old and new for old, _, new in pairs):
        raise UsageError("Write --substitute OLD=NEW, as in --substitute resnet50_tv=resnet50.")
    return {old: new for old, _, new in pairs}


def check_used(substitutes: Mapping[str, str], configs: Sequence[ConfigDict]) -> None:
    """A substitute for weights that no row has would do nothing, in silence."""
    used = {name for config in configs for name in members(config.backbone.name)} - {""}
    for old in substitutes:
        check_choice("backbone of this study", old, sorted(used))


def swapped(backbone: str, swaps: Mapping[str, str]) -> str:
    return swaps.get(backbone, "+".join(swaps.get(name, name) for name in members(backbone)))


def replacements(new: str, configs: Sequence[ConfigDict]) -> dict[str, str]:
    """What an override of backbone.name replaces, in rows that name no backbone of their own.

    That is other weights of the same network, if the study has any, and else its one backbone.
    """
    names = sorted({config.backbone.name for config in configs} - {""})
    network = _architecture(new)
    if alike := [name for name in names if network and _architecture(name) == network]:
        return dict.fromkeys(alike, new)
    # DBCNN, HyperIQA and MANIQA are other networks on another family of backbones.
    hosts = [c.backbone.name for c in configs if c.model.get("host", "linear") != "linear"]
    families = {_architecture(name).get("family") for name in (new, *hosts)} - {None}
    if len(names) > 1 or len(families) > 1:
        raise UsageError(
            f"This study's networks are built on {', '.join(names)}, and {BACKBONE}={new} would "
            f"change what its rows stand for. Leave it out, or say which weights {new} replaces, "
            f"as in --substitute {names[0]}={new}."
        )
    return dict.fromkeys(names, new)


def _architecture(name: str) -> Architecture:
    """Empty if it is not known without reading the weights."""
    known = (e for short, e in CATALOGUE.items() if name.partition("@")[0] in (short, e.repository))
    return next((entry.architecture for entry in known), {})
