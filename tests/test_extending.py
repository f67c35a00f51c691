"""Another package adds a method, a backbone and a config, and Flax's own layers work in them."""

import shutil

import jax
import numpy as np
import onnxruntime
import pytest
from flax import nnx

import iqa_jax
from iqa_jax import checkpoints
from iqa_jax.cli import main
from iqa_jax.methods import Method
from iqa_jax.nn.arrays import named_arrays
from iqa_jax.nn.layers import set_precision
from tests.fixtures import plugin
from tests.helpers import picture, read_csv, read_json
from tests.training.processes import finish, started
from tests.training.test_resuming import run_until

ENTRY_POINTS = """
[iqa_jax.methods]
theirs = tests.fixtures.plugin:METHOD
broken = no_such_module:METHOD
[iqa_jax.backbones]
net = tests.fixtures.plugin:Net
[iqa_jax.configs]
theirs = tests.fixtures.plugin:get_config
"""


@pytest.fixture
def installed(tmp_path_factory, monkeypatch):
    about = tmp_path_factory.mktemp("site") / "theirs-1.0.dist-info"
    about.mkdir()
    (about / "METADATA").write_text("Metadata-Version: 2.1\nName: theirs\nVersion: 1.0\n")
    (about / "entry_points.txt").write_text(ENTRY_POINTS)
    monkeypatch.syspath_prepend(about.parent)
    return about


def config_of(rated, **keys):
    keys = {key.replace("__", "."): value for key, value in keys.items()}
    return iqa_jax.load_config("theirs", {"data.path": rated, **keys})


@pytest.mark.slow
def test_the_commands_train_resume_score_and_export_it(installed, rated, tmp_path, capsys):
    words = ["train", "--config", "theirs", f"--config.data.path={rated}", "--config.splits=2"]
    run_until(2, config_of(rated, splits=2, checkpoint_seconds=0), run := tmp_path / "stopped")
    for folder in (run, tmp_path / "whole"):
        assert main([*words, "--workdir", str(folder)]) == 0
    assert read_json(run / "metrics.json") == read_json(tmp_path / "whole/metrics.json")

    row, model = read_csv(run / "predictions.csv")[0], ["--checkpoint", str(run)]
    assert (
        main(["score", str(rated / row["name"]), *model, "--output", str(tmp_path / "a.csv")]) == 0
    )
    assert float(read_csv(tmp_path / "a.csv")[0]["mos"]) == pytest.approx(
        float(row["mos"]), abs=1e-3
    )
    assert main(["export", str(tmp_path / "a.onnx"), *model, "--size", "64x48"]) == 0
    (mos,) = onnxruntime.InferenceSession(tmp_path / "a.onnx").run(
        ["mos"], {"images": np.asarray(picture())[None]}
    )
    assert mos[0] == pytest.approx(iqa_jax.load(run).score(picture())[0].mos, abs=0.05)

    with started(["iqa_jax", *words, "--workdir", tmp_path / "sharded"], devices=4) as process:
        finish(process)
    sharded = read_json(tmp_path / "sharded/metrics.json")
    assert sharded["rmse"] == pytest.approx(read_json(run / "metrics.json")["rmse"], abs=0.02)

    shutil.rmtree(installed)  # a checkpoint imports nothing by itself
    capsys.readouterr()
    assert main(["score", str(rated / row["name"]), *model]) == 2
    assert "register_backbone first" in capsys.readouterr().err


@pytest.mark.slow
def test_a_study_varies_its_own_keys(installed, rated, tmp_path):
    study = 'config = "theirs"\ndatabases = ["folder"]\n[vary]\nmodel.offset = [-2.0, 2.0]\n'
    (tmp_path / "study.toml").write_text(study)
    words = [
        "--data",
        f"folder={rated}",
        "--workdir",
        str(tmp_path),
        "--config.backbone.mode=cached",
    ]
    assert main(["study", str(tmp_path / "study.toml"), *words]) == 0
    means = {
        read_json(run / "config.json")["model"]["offset"]: np.mean(
            [float(r["mos"]) for r in read_csv(run / "predictions.csv")]
        )
        for run in (tmp_path / "runs").iterdir()
    }
    assert means[-2] < 30 < 70 < means[2]


@pytest.mark.slow
def test_flaxs_batch_norm_keeps_fixed_statistics(installed, rated, tmp_path):
    def moved(name, **keys):
        iqa_jax.train_and_evaluate(config_of(rated, **keys), tmp_path / name)
        arrays = checkpoints.open_model(tmp_path / name)[1]
        return [bool(arrays[f"encoder.backbone.stages.{i}.norm.mean"].any()) for i in range(2)]

    assert moved("fixed", backbone__statistics="fixed") == [False, False]
    assert moved("first", backbone__frozen_stages=1) == [False, True]


@pytest.mark.slow
def test_flaxs_layers_obey_the_precision():
    """Against the same layers, given inputs and kernels that were rounded beforehand."""

    def rounded(x):
        return x.astype(jax.numpy.bfloat16).astype(np.float32)

    x, rngs = np.random.RandomState(0).rand(2, 5, 5, 8).astype("f"), nnx.Rngs(0)
    for layer in (
        nnx.Linear(8, 4, rngs=rngs),
        nnx.Conv(8, 4, (3, 3), rngs=rngs),
        nnx.LinearGeneral(8, (2, 2), rngs=rngs),
    ):
        exact, names, plain = layer(x), named_arrays(layer).keys(), nnx.clone(layer)
        plain.kernel[...] = rounded(plain.kernel[...])
        set_precision(layer, "bfloat16")
        np.testing.assert_allclose(layer(x), plain(rounded(x)), rtol=2**-8, atol=1e-6)
        assert np.abs(layer(x) - exact).max() > 1e-4 and layer(x).dtype == np.float32
        set_precision(layer, "float32")
        np.testing.assert_array_equal(layer(x), exact)
        assert named_arrays(layer).keys() == names


def test_its_config_keys_are_its_own(installed, rated):
    config = config_of(rated, model__offset="-3", model__sizes="(4, 2)", model__note="'text'")
    assert config.model.to_dict() == {
        "offset": -3,
        "sizes": (4, 2),
        "border_width": 0,
        "note": "text",
    }
    with pytest.raises(iqa_jax.UserError, match="batch_size must be"):
        config_of(rated, batch_size=0)
    with pytest.raises(iqa_jax.UserError, match=r"model\.hidden must be"):
        iqa_jax.load_config("gcn_mapper", {"model.hidden": 0})


@pytest.mark.parametrize(
    ("method", "message"),
    [
        ("thiers", r"Did you mean 'theirs'.*register_method.*'iqa_jax\.methods'"),
        ("broken", r"no_such_module:METHOD, does not load"),
        (
            Method(lambda *_: nnx.Module(), plugin.METHOD.loss),
            r"must build an iqa_jax\.models\.Model",
        ),
        (Method(plugin.build, lambda spec, found, labels: found.mos), "scalars by name"),
    ],
)
def test_a_mistake_is_named(method, message, installed, rated, tmp_path):
    if isinstance(method, Method):
        iqa_jax.register_method("mistaken", method)
    config = config_of(rated, method=method if isinstance(method, str) else "mistaken")
    with pytest.raises(iqa_jax.UserError, match=message):
        iqa_jax.train_and_evaluate(config, tmp_path)


def test_our_own_names_are_taken():
    with pytest.raises(iqa_jax.UserError, match="'dcq' already"):
        iqa_jax.register_method("dcq", plugin.METHOD)
    with pytest.raises(iqa_jax.UserError, match="'resnet50' already"):
        iqa_jax.register_backbone("resnet50", plugin.Net)
