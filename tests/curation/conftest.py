import pytest

import iqa_jax
from iqa_jax.cli import main
from tests.curation.sets import photo


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="session")
def mos(workdir):
    """Each seed's MOS, from the Python interface."""
    return [round(score.mos, 6) for score in iqa_jax.load(workdir).score(map(photo, range(40)))]


@pytest.fixture
def run(workdir, monkeypatch, capsys):
    """A command with the tiny model. It notes how many images were scored, and what was said."""
    stream = iqa_jax.Scorer.stream

    def counted(self, images):
        for score in stream(self, images):
            command.scored += 1
            yield score

    def command(name, *words, model=workdir):
        command.scored = 0
        status = main([name, *map(str, words), *["--checkpoint", str(model)] * bool(model)])
        command.said = capsys.readouterr().err
        return status

    monkeypatch.setattr(iqa_jax.Scorer, "stream", counted)
    return command
