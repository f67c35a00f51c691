from argparse import ArgumentParser

import numpy as np
import pytest
from PIL import Image

from iqa_jax import UserError
from iqa_jax.cli import sos


def run(folder, rows, *words):
    folder.mkdir(exist_ok=True)
    for index in range(len(rows) - 1):
        Image.new("RGB", (1, 1), index).save(folder / f"{index}.png")
    names = ["image", *(f"{index}.png" for index in range(len(rows) - 1))]
    (folder / "labels.csv").write_text("".join(map("{},{}\n".format, names, rows)))
    sos.add_flags(parser := ArgumentParser())
    words = ["--dataset", "folder", "--path", folder, "--scale", "1,5", *words]
    return sos.run(parser.parse_args(map(str, words)))


@pytest.mark.parametrize("score", ["mos", "dmos"])
def test_the_constant_of_deviations_that_follow_the_hypothesis(score, tmp_path, capsys):
    rows = [f"{mos},{np.sqrt(0.2 * (mos - 1) * (5 - mos))}" for mos in (1.5, 2, 3.25, 4.75)]
    assert run(tmp_path / "images", [f"{score},sos", *rows], "--plot", tmp_path / "fit.png") == 0
    assert "4 images: a = 0.2000, R² = 1.0000" in capsys.readouterr().out
    assert Image.open(tmp_path / "fit.png").format == "PNG"


def test_votes_at_the_ends_alone_give_the_largest_constant(tmp_path, capsys):
    run(tmp_path, ["c1,c2,c3,c4,c5", "5000,0,0,0,5000", "1000,0,0,0,9000"])
    assert float(capsys.readouterr().out.split("=")[-1]) == pytest.approx(1, abs=1e-3)


def test_scores_alone_and_unknown_formats_are_refused(tmp_path):
    with pytest.raises(UserError, match="no votes or deviations"):
        run(tmp_path, ["mos", "2", "3"])
    with pytest.raises(UserError, match="suffix"):
        run(tmp_path, ["mos", "2", "3"], "--plot", "fit.doc")
