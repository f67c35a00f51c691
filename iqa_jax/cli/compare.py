"""Put folders of images, or training runs, side by side."""

import contextlib
import sys
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from iqa_jax.cli.common import add_report_flag, add_scoring_flags, check_writable, load_scorer
from iqa_jax.errors import UsageError, check_choice, unknown
from iqa_jax.runtime import write_atomically

if TYPE_CHECKING:
    from iqa_jax.evaluation.folders.measures import Convention, Measure

_EPILOG = """\
Each is compared with the first. The options are for folders of images:
  iqa-jax compare bicubic/ ours/ --metrics default,niqe,psnr,ssim --reference truth/
  iqa-jax compare runs/gcn runs/dense"""
_OPTIONS = (
    *("metrics", "reference", "y_channel", "crop_border", "unpaired"),
    *("output", "report", "precision", "viewing_size"),
)


def _names(text: str) -> list[str]:
    if not (names := list(filter(None, map(str.strip, text.split(","))))):
        raise ArgumentTypeError("expected names with commas between them, such as default,psnr")
    return names


def _pixels(text: str) -> int:
    if not text.isdecimal():
        raise ArgumentTypeError("expected a number of pixels, such as 4")
    return int(text)


def add_flags(parser: ArgumentParser) -> None:
    parser.epilog = _EPILOG
    parser.add_argument(
        "paths", nargs="+", metavar="PATH", help="a folder or archive of images, or a workdir"
    )
    parser.add_argument(
        "--metrics",
        type=_names,
        action="extend",
        metavar="NAME,...",
        help="default (the default), fast, niqe, a checkpoint, psnr or ssim",
    )
    parser.add_argument("--reference", metavar="PATH", help="the true images, for psnr and ssim")
    parser.add_argument("--y-channel", action="store_true", help="psnr and ssim on Y, not on RGB")
    parser.add_argument(
        "--crop-border", type=_pixels, default=0, metavar="N", help="for psnr and ssim, in pixels"
    )
    parser.add_argument("--unpaired", action="store_true", help="the folders have no pairs")
    parser.add_argument(
        "--output",
        type=Path,
        action="append",
        metavar="FILE",
        help=".tex, .md, .json, or .csv with a row for each image; may be repeated",
    )
    add_report_flag(parser)
    add_scoring_flags(parser)


def run(arguments: Namespace) -> int:
    runs = list(filter(_is_run, arguments.paths))
    if not runs:
        return _compare_images(arguments)
    if given := [name for name in _OPTIONS if getattr(arguments, name)]:
        raise UsageError(
            f"--{given[0].replace('_', '-')} is for folders of images, and {runs[0]!r} is a run. "
            "To judge images with its model, name it in --metrics."
        )
    from iqa_jax.evaluation.compare import comparison

    print(comparison(arguments.paths))
    return 0


def _is_run(path: str) -> bool:
    """Other tools leave a metrics.json among their images too."""
    from iqa_jax.images.finding import count

    home = Path(path).expanduser()
    if not home.is_dir():
        return "://" in path or home.suffix == ".json"
    return (home / "split_0" / "images.json").exists() or (
        (home / "metrics.json").exists() and not count(str(home))
    )


def _compare_images(arguments: Namespace) -> int:
    from iqa_jax.evaluation.folders.comparison import Comparison
    from iqa_jax.evaluation.folders.formats import FORMATS, as_text
    from iqa_jax.evaluation.folders.measures import Convention
    from iqa_jax.evaluation.folders.pairing import open_folder, short_names
    from iqa_jax.evaluation.folders.scores import make_groups, score_groups

    outputs, paired = arguments.output or [], not arguments.unpaired
    for output in outputs:
        check_choice("extension of --output", output.suffix.lower(), FORMATS)
    metrics = _checked_metrics(arguments)
    check_writable(*outputs, arguments.report)
    with contextlib.ExitStack() as stack:
        folders = [open_folder(path, stack) for path in arguments.paths]
        reference = open_folder(arguments.reference, stack) if arguments.reference else None
        groups, alone = make_groups(folders, reference, paired)
        convention = Convention(arguments.y_channel, arguments.crop_border)
        measures = [_measure(name, convention, arguments) for name in metrics]
        scores = score_groups(groups, len(folders), measures, convention)
        comparison = Comparison(short_names(arguments.paths), measures, scores, paired, alone)
        for output in outputs:
            write_atomically(output, FORMATS[output.suffix.lower()](comparison))
        encoding = sys.stdout.encoding or "utf-8"  # not every terminal has the arrows
        print(as_text(comparison).encode(encoding, "replace").decode(encoding), end="")
        if arguments.report:
            from iqa_jax.evaluation.folders.report import render_report

            write_atomically(arguments.report, render_report(comparison))
    return 1 if scores.unreadable else 0


def _checked_metrics(arguments: Namespace) -> list[str]:
    """Each once. As for --checkpoint, a name wins over a folder of that name."""
    from iqa_jax.evaluation.folders.measures import FULL_REFERENCE
    from iqa_jax.scoring.provenance import model_name
    from iqa_jax.scoring.shipped import NAMES

    known = (*NAMES, *FULL_REFERENCE)
    names = [n.lower() if n.lower() in known else n for n in arguments.metrics or ["default"]]
    for name in names:
        if name not in known and "://" not in name and not Path(name).expanduser().exists():
            raise unknown("metric or checkpoint", name, known)
    with_reference = not set(names).isdisjoint(FULL_REFERENCE)
    mistakes = {
        "psnr and ssim need the true images. Give their folder with --reference.": (
            with_reference and not arguments.reference
        ),
        "--y-channel and --crop-border are for psnr and ssim. Add one of them to --metrics.": (
            (arguments.y_channel or arguments.crop_border) and not with_reference
        ),
        "Images with a --reference have pairs. Leave out one of --reference and --unpaired.": (
            arguments.reference and arguments.unpaired
        ),
    }
    for message in filter(mistakes.get, mistakes):
        raise UsageError(message)
    return list(dict.fromkeys(map(model_name, names)))


def _measure(name: str, convention: "Convention", arguments: Namespace) -> "Measure":
    from iqa_jax.evaluation.folders.measures import FULL_REFERENCE, Measure

    if name in FULL_REFERENCE:
        return Measure.with_reference(name, convention)
    return Measure.of_model(name, load_scorer(Namespace(**vars(arguments), checkpoint=name)))
