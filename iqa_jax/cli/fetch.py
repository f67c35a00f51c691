"""Fill a folder with published weights, for a machine with no network."""

import shlex
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ml_collections import ConfigDict


def add_flags(parser: ArgumentParser) -> None:
    parser.epilog = "Without a flag, it fetches what all the shipped models need."
    parser.add_argument("folder", type=Path, metavar="DIR")
    several: dict = {"action": "extend", "nargs": "+", "default": []}
    parser.add_argument("--checkpoint", **several, metavar="MODEL", help="what these score with")
    parser.add_argument("--backbone", **several, metavar="NAME", help="short or hub names")
    parser.add_argument("--config", **several, metavar="NAME", help="what training these needs")
    parser.add_argument("--study", **several, metavar="NAME", help="what all their rows need")
    parser.add_argument("--glove", action="store_true", help="the GCN mapper's word vectors")


def run(arguments: Namespace) -> int:
    from iqa_jax.models.base import BACKBONE
    from iqa_jax.scoring import shipped
    from iqa_jax.weights import glove, registered, sources

    folder, names, sizes = (
        arguments.folder,
        list(arguments.backbone),
        [*glove.SIZES] * arguments.glove,
    )
    asked = names or sizes or arguments.config or arguments.study
    for model in arguments.checkpoint or ([] if asked else shipped.SHIPPED):
        card, arrays = shipped.open_model(model)
        if card["backbone"] and not any(name.startswith(BACKBONE) for name in arrays):
            names.append(card["backbone"]["hub"])
        else:
            print(f"{model} holds all that it needs.")
    for config in _configs(arguments):
        backbone = config.backbone
        if backbone.name and backbone.pretrained and not Path(backbone.name).expanduser().exists():
            names.append(backbone.name)
        if config.model.get("glove") == "download":
            sizes.append(config.model.glove_size)
    folder.mkdir(parents=True, exist_ok=True)
    for backbone in dict.fromkeys(member for name in names for member in sources.members(name)):
        if backbone in registered.BACKBONES:
            print(f"{backbone} is registered, so its own code finds its weights.")
            continue
        weights = sources.copy_to(folder, backbone)
        print(f"{weights} ({weights.stat().st_size / 1e6:.0f} MB)")
    for size in dict.fromkeys(sizes):
        print(glove.copy_to(folder, size))
    home = shlex.quote(str(folder.resolve()))
    print(f"To use them, here or on a copy: export {sources.FOLDER_VARIABLE}={home}")
    return 0


def _configs(arguments: Namespace) -> Iterator["ConfigDict"]:
    from iqa_jax.config import load_config
    from iqa_jax.training.studies.files import read_study

    yield from map(load_config, arguments.config)
    for name in arguments.study:
        for row in read_study(name).rows:
            recipes = filter(None, (row.recipe, row.recipe.pretraining))
            yield from (load_config(recipe.config, recipe.keys) for recipe in recipes)
