"""Make a checkpoint of the weights that a network's authors publish."""

import shlex
from argparse import ArgumentParser, Namespace
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from iqa_jax.errors import UsageError

_EPILOG = """\
It needs no PyTorch, and runs no code from the file. For example:
  iqa-jax convert cnniqa CNNIQA-LIVE --output models/cnniqa
  iqa-jax score photos/ --checkpoint models/cnniqa"""


def add_flags(parser: ArgumentParser) -> None:
    parser.epilog = _EPILOG
    parser.add_argument(
        "network",
        metavar="NETWORK",
        help="graph_iqa, dfss, rich_iqa, hyper_iqa, maniqa, dbcnn, cnniqa or niqe",
    )
    parser.add_argument("file", type=Path, metavar="FILE", help="as its authors publish it")
    parser.add_argument("--output", required=True, type=Path, metavar="DIR", help="a new folder")
    parser.add_argument(
        "--trained-on", default="", metavar="NAME", help="the database whose scale it has"
    )


def run(arguments: Namespace) -> int:
    output = arguments.output.expanduser()
    if output.exists():
        raise UsageError(f"{output} exists. Delete it, or choose another --output.")

    from etils import epath

    from iqa_jax import checkpoints
    from iqa_jax.training.converting import converted

    card, arrays = converted(arguments.network, arguments.file.expanduser(), arguments.trained_on)
    checkpoints.save(epath.Path(output), card, {"model": arrays})
    folder = shlex.quote(str(output.resolve()))
    print(*_about(card, assumed=not arguments.trained_on), sep="\n")
    print(f"Score photos: iqa-jax score PHOTO... --checkpoint {folder}")
    purpose = "Train on from it" if card["converted"]["trained_on"] else "Test it on splits"
    print(f"{purpose}: iqa-jax train {_flags(card['config'])} --config.init={folder}")
    return 0


def _about(card: Mapping[str, Any], assumed: bool) -> list[str]:
    from iqa_jax.labels import Scale

    method, database = card["config"]["method"], card["converted"]["trained_on"]
    scale = Scale(**card["task"]["scale"])
    if method == "niqe":
        whose = {"grey": "the authors' MATLAB release", "video": "BasicSR"}
        return [f"Its score is minus the NIQE of {whose[card['config']['model']['luma']]}."]
    lines = [f"It was trained on {database}, and its scores are on {scale.low:g}..{scale.high:g}."]
    if assumed:
        lines.append("That is assumed. If it is wrong, convert it again with --trained-on NAME.")
    if method == "graph_iqa_pretrain":
        lines.append("It is GraphIQA's pretraining, so a score is 6 less the distortion's level.")
    if not scale.higher_is_better:
        lines.append(f"Higher is better: a score is {scale.low + scale.high:g} less its DMOS.")
    if card["converted"]["sampled"]:
        crops = card["preprocessing"]["crops"]
        lines.append(f"Its authors test on random crops. This takes {crops} on a fixed grid.")
    return lines


def _flags(stored: Mapping[str, Any]) -> str:
    """The config that trains this very network. After GraphIQA's pretraining, its second phase."""
    from iqa_jax.config import flatten, load_config

    name = f"{stored['method'].removesuffix('_pretrain')}:{stored['preset']}"
    own, usual = flatten(stored), flatten(load_config(name).to_dict())
    if stored["method"].endswith("_pretrain"):
        own = {"model.edge_width": own["model.edge_width"]}
    keys = {k: v for k, v in own.items() if k != "precision" and v != usual[k]}
    if stored["backbone"]["name"]:
        keys["backbone.pretrained"] = False  # the checkpoint holds it, so nothing need download
    return " ".join([f"--config {name}", *(f"--config.{k}={v}" for k, v in keys.items())])
