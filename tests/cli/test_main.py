"""What `main` does for every command: overrides in, and an exit status out."""

import errno
import os
import subprocess

import pytest

from iqa_jax import cli
from tests.helpers import COMMAND


def test_an_override_takes_its_value_after_a_sign_or_a_space_or_is_a_switch():
    words = "train --config.seed=1 --config.remat --config.data.path a=b --config dcq"
    arguments = cli._parse(words.split())
    assert arguments.overrides == {"seed": "1", "remat": "true", "data.path": "a=b"}
    assert arguments.config == "dcq"


@pytest.mark.parametrize("words", ["score a.png --config.seed=1", "score a.png --out a.csv"])
def test_an_override_elsewhere_and_a_shortened_flag_are_refused(words):
    with pytest.raises(SystemExit, match="2"):
        cli._parse(words.split())


@pytest.mark.parametrize(
    ("error", "status", "message"),
    [
        (OSError(errno.ENOSPC, "No space left"), 1, "Make room"),
        (OSError(errno.EACCES, "Permission denied"), 1, "Check the path"),
        (KeyboardInterrupt(), 130, "Interrupted"),
    ],
)
def test_trouble_gets_a_message_and_a_status(error, status, message, monkeypatch, capsys):
    def fail(arguments):
        raise error

    monkeypatch.setattr("iqa_jax.cli.datasets.run", fail)
    assert cli.main(["datasets"]) == status
    assert message in capsys.readouterr().err


@pytest.mark.slow
def test_a_reader_that_has_gone_causes_no_message():
    reading, writing = os.pipe()
    os.close(reading)
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONUNBUFFERED"}
    words = [*COMMAND, "train", "--config", "dcq", "--print-config"]
    done = subprocess.run(words, stdout=writing, stderr=subprocess.PIPE, env=environment)
    os.close(writing)
    assert (done.returncode, done.stderr) == (1, b"")
