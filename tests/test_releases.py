"""A program written against any release keeps working.

`test_formats` and `test_released_runs` hold what it stored.
"""

import csv
import json

import pytest

import iqa_jax
from iqa_jax.cli import main
from tests.fixtures import make_interface as today
from tests.helpers import FIXTURES, flags, picture, read_json, small

COLUMNS = ["path", "mos", "sos", "p1", "p2", "p3", "p4", "p5", "error"]
# What each release's `default` and `fast` are called now.
PINNED = {
    "a143bd7": {"default": "default-1", "fast": "fast-1"},
    "ddbfe52": {"default": "default-2", "fast": "fast-2", "niqe": "niqe"},
}
OWN_CONFIG = """
from iqa_jax.configs._base import base_config, pooled_features

def get_config():
    config = base_config("dcq", "quick")
    config.model = {**pooled_features(), "host": "linear", "width": 8, "second_stream": ""}
    return config
"""


@pytest.fixture(scope="module", params=PINNED)
def release(request):
    return read_json(FIXTURES / f"interface_{request.param}.json") | {"name": request.param}


def test_commands_keep_their_flags_and_choices(release):
    commands = today.commands()
    for command, released in release["commands"].items():
        for flag, choices in released.items():
            assert set(choices) <= set(commands[command][flag]), (command, flag)


def test_functions_keep_their_arguments_and_new_ones_have_defaults(release):
    functions = today.functions()
    for name, released in release["functions"].items():
        kept, added = functions[name][: len(released)], functions[name][len(released) :]
        assert kept == released, name
        assert all(default is not None for _, _, default in added), name
    assert issubclass(iqa_jax.UserError, ValueError)


def test_configs_keep_their_presets_keys_and_types(release):
    configs = today.configs()
    for name, keys in release["configs"].items():
        assert set(keys.split()) <= set(configs[name].split()), name


def test_databases_keep_their_builders(release):
    import tensorflow_datasets as tfds

    import iqa_jax.datasets

    for name in release["datasets"]:
        assert tfds.builder_cls(name).__module__ == f"{iqa_jax.datasets.__name__}.{name}"


def test_scores_keep_their_attributes_and_studies_their_names(release):
    assert set(release.get("score_attributes", ())) <= set(today.score_attributes())
    assert set(release.get("studies", ())) <= set(today.studies())


@pytest.mark.slow
@pytest.mark.network
@pytest.mark.parametrize(("name", "model"), [(n, m) for n in PINNED for m in PINNED[n]])
def test_shipped_models_keep_their_scores_and_faults(name, model):
    release, score = (
        read_json(FIXTURES / f"interface_{name}.json"),
        today.score(PINNED[name][model]),
    )
    assert today.numbers(score) == pytest.approx(release["scores"][model], abs=2e-3)
    if faults := release.get("faults", {}).get(model):
        assert score.faults == pytest.approx(faults, abs=1e-3)


@pytest.mark.slow
def test_columns_and_exit_statuses(workdir, tmp_path):
    picture().save(good := tmp_path / "good.png")
    (bad := tmp_path / "bad.png").write_text("not an image")
    table, lines = tmp_path / "scores.csv", tmp_path / "scores.jsonl"

    def score(*words):
        return main(["score", "--checkpoint", str(workdir), *map(str, words)])

    assert score(good, "--output", table) == 0
    assert next(csv.reader(table.read_text().splitlines())) == COLUMNS
    assert score(good, bad, "--output", lines) == 1
    assert [list(json.loads(line)) for line in lines.read_text().splitlines()] == [COLUMNS] * 2
    assert score(good, "--output", tmp_path / "scores.txt") == 2
    assert score(good, "--fail-under", 99) == 3


@pytest.mark.slow
def test_a_users_own_config_file_trains(rated, tmp_path):
    (config := tmp_path / "mine.py").write_text(OWN_CONFIG)
    words = ["--config", str(config), "--workdir", str(tmp_path / "run")]
    assert main(["train", *words, *flags(small(rated))]) == 0
    assert read_json(tmp_path / "run/metrics.json")["srcc"] > 0
