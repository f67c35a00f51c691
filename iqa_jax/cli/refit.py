"""Fit NIQE to your own clean photos."""

import shlex
from argparse import ArgumentParser, Namespace
from pathlib import Path

from iqa_jax.errors import UsageError


def add_flags(parser: ArgumentParser) -> None:
    parser.add_argument("folders", nargs="+", type=Path, metavar="DIR", help="of clean photos")
    parser.add_argument("--output", required=True, type=Path, metavar="DIR", help="a new folder")


def run(arguments: Namespace) -> int:
    from iqa_jax.images.archives import walk
    from iqa_jax.images.decoding import looks_like_image

    output, photos = arguments.output, []
    if output.exists():
        raise UsageError(f"{output} exists. Delete it, or choose another --output.")
    for folder in arguments.folders:
        if not (found := folder.is_dir() and list(filter(looks_like_image, walk(folder)))):
            raise UsageError(f"{folder} is not a folder with images in it. Check the path.")
        photos += found

    from iqa_jax.training.refitting import refit_niqe

    tiles = refit_niqe(photos, output)
    print(f"Fitted to {tiles} sharp tiles of {len(photos)} photos.")
    print(f"Score photos: iqa-jax score PHOTO... --checkpoint {shlex.quote(str(output.resolve()))}")
    return 0
