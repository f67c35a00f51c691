"""Fill a folder with backbone weights, for a machine with no network."""

import shlex
from argparse import ArgumentParser, Namespace
from pathlib import Path


def add_flags(parser: ArgumentParser) -> None:
    parser.epilog = "Without a flag, it fetches what all the shipped models need."
    parser.add_argument("folder", type=Path, metavar="DIR")
    several: dict = {"action": "extend", "nargs": "+", "default": []}
    parser.add_argument("--checkpoint", **several, metavar="MODEL", help="what these score with")
    parser.add_argument("--backbone", **several, metavar="NAME", help="short or hub names")


def run(arguments: Namespace) -> int:
    from iqa_jax.models.base import BACKBONE
    from iqa_jax.scoring import shipped
    from iqa_jax.weights import sources

    folder, names = arguments.folder, list(arguments.backbone)
    models = arguments.checkpoint or ([] if names else shipped.SHIPPED)
    for model in models:
        card, arrays = shipped.open_model(model)
        if card["backbone"] and not any(name.startswith(BACKBONE) for name in arrays):
            names.append(card["backbone"]["hub"])
        else:
            print(f"{model} holds all that it needs.")
    folder.mkdir(parents=True, exist_ok=True)
    for backbone in dict.fromkeys(member for name in names for member in sources.members(name)):
        weights = sources.copy_to(folder, backbone)
        print(f"{weights} ({weights.stat().st_size / 1e6:.0f} MB)")
    home = shlex.quote(str(folder.resolve()))
    print(f"To use them, here or on a copy: export {sources.FOLDER_VARIABLE}={home}")
    return 0
