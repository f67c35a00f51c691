import subprocess
import sys

import pytest

from iqa_jax import load_config
from iqa_jax.cli import main
from iqa_jax.config import config_names
from iqa_jax.databases.database import builders
from tests.helpers import ROOT, flags, read_csv, small


def test_help_imports_nothing_heavy():
    words = [sys.executable, "-X", "importtime", "-m", "iqa_jax", "--help"]
    result = subprocess.run(words, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert "argparse" in imported
    assert not imported & {"jax", "numpy", "PIL"}


@pytest.mark.parametrize(
    ("command", "status", "message"),
    [
        ("train --config gcn_maper", 2, "Did you mean 'gcn_mapper'"),
        ("train --config gcn_mapper:fast", 2, "quick, short, paper"),
        ("train --config gcn_mapper --config.data.pth=x", 2, "Did you mean 'data.path'"),
        ("train --config gcn_mapper --config.splits=two", 2, "whole number"),
        ("train --config gcn_mapper --config.batch_size=0", 2, "1 or more"),
        ("train --config gcn_mapper --config.data.name=livec", 2, "Unknown database"),
        ("train --config gcn_mapper --config.data.path=.", 2, "data.name=folder"),
        ("train --config gcn_mapper --config.data.name=live --config.data.path=x", 1, "not exist"),
        ("train --config gcn_mapper --process-id 1", 2, "together"),
        ("score a.png --checkpoint nowhere", 1, "no checkpoint in nowhere"),
        ("score a.png --output a.xlsx", 2, ".csv, .jsonl or .parquet"),
        ("score . --checkpoint nowhere", 1, "no images in"),
        ("map a.png --output a.jpg", 2, ".png or .npy"),
        ("map a.png --output ./a.png", 2, "overwrite the image"),
        ("export a.pt", 2, ".onnx or .stablehlo"),
        ("train --config dcq --config.backbone.rank=4", 2, "mode=tuned"),
        ("compare .", 1, "no images in"),
        ("compare a.json", 1, "metrics.json"),
        ("datasets koniq", 2, "koniq10k"),
    ],
)
def test_a_mistake_gets_one_message(command, status, message, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(command.split()) == status
    output = capsys.readouterr()
    assert message in output.err
    assert not output.out
    assert not list(tmp_path.iterdir())


def test_an_unknown_flag_cannot_steer_the_terminal(capsys):
    with pytest.raises(SystemExit):
        main(["score", "a.png", "-\x1b[2J.png"])
    error = capsys.readouterr().err
    assert "[2J.png" in error and "\x1b[2J" not in error


@pytest.mark.parametrize("name", config_names())
def test_a_config_by_name_is_its_file(name):
    usual, other = (
        ("default", "fast") if name in ("blend", "adapt", "ridge", "guard") else ("quick", "paper")
    )
    other = usual if name in ("brisque", "niqe", "guard") else other
    assert load_config(f"{ROOT}/configs/{name}.py:{other}") == load_config(f"{name}:{other}")
    assert load_config(name) == load_config(f"{name}:{usual}")


def test_datasets(workdir, capsys):
    assert main(["datasets"]) == main(["datasets", "folder"]) == main(["datasets", "live"]) == 0
    output = capsys.readouterr().out
    for text in ("koniq10k", "Prepared: 60 images", "dmos_realigned.mat", "live/original"):
        assert text in output


@pytest.mark.slow
def test_every_output_of_the_demo_says_that_its_labels_are_proxies(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(builders()["demo"], "STRENGTHS", {"jpeg": (20,)})
    keys = small("", data__name="demo", max_steps=2)
    assert main(["train", "--config", f"{ROOT}/configs/gcn_mapper.py", *flags(keys)]) == 0
    (run,) = (tmp_path / "runs").iterdir()
    outputs = [capsys.readouterr().out, read_csv(run / "predictions.csv")[0]["note"]]
    outputs += [(run / name).read_text() for name in ("metrics.json", "report.html")]
    main(["score", "a.png", "--checkpoint", str(run)])
    for text in [*outputs, capsys.readouterr().err]:
        assert "not human scores" in text
        assert "--config.data.name" in text
