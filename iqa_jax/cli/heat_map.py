"""Show where in an image quality is lost."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from iqa_jax.cli.common import add_model_flags, check_writable, load_scorer
from iqa_jax.errors import UsageError
from iqa_jax.runtime import write_atomically


def add_flags(parser: ArgumentParser) -> None:
    parser.add_argument("image", metavar="IMAGE")
    parser.add_argument(
        "--output", type=Path, metavar="FILE", help=".png or .npy; by default NAME_map.png"
    )
    add_model_flags(parser)


def run(arguments: Namespace) -> int:
    output = arguments.output or Path(f"{Path(arguments.image).stem}_map.png")
    if output.suffix.lower() not in (".png", ".npy"):
        raise UsageError(f"--output must end in .png or .npy, not '{output.name}'.")
    if output.resolve() == Path(arguments.image).resolve():
        raise UsageError("--output would overwrite the image. Choose another name.")
    check_writable(output)
    scorer = load_scorer(arguments)
    (score,) = scorer.score([arguments.image])

    from iqa_jax.scoring.heat_map import as_npy, draw, quality_map

    image, scores = quality_map(scorer, arguments.image)
    picture = output.suffix.lower() == ".png"
    assert score.mos is not None
    write_atomically(
        output, draw(image, scores, score.mos, scorer.scale) if picture else as_npy(scores)
    )
    print(f"MOS {score.mos:.3g}, in parts {scores.min():.3g} to {scores.max():.3g}. Map: {output}")
    return 0
