"""`iqa-jax convert`, and what the other commands make of its checkpoints."""

import importlib
import shlex

import numpy as np
import onnxruntime
import pytest
from PIL import Image
from safetensors.numpy import save_file

import iqa_jax
from iqa_jax.cli import main
from iqa_jax.errors import UserError
from iqa_jax.images.array_images import ArrayImages
from iqa_jax.images.preprocessing import Preprocessing
from iqa_jax.scoring.export import exported
from iqa_jax.training.converting import converted
from iqa_jax.weights.authors.databases import SCREEN_CONTENT
from iqa_jax.weights.backbones import load_backbone
from iqa_jax.weights.pth import read_pth
from tests.helpers import BACKBONES, FIXTURES, picture, read_json
from tests.weights.random_tensors import random_tensors, save_photos


def tensors_of(network):
    theirs = read_json(FIXTURES / "authors" / f"{network}.json")
    return random_tensors(*(theirs[key] for key in ("shapes", "seed", "gain", "factors")))


def saved(tensors, folder):
    save_file({k: v for k, v in tensors.items() if v is not None}, path := folder / "weights")
    return path


@pytest.mark.slow
def test_every_command_takes_a_converted_checkpoint(rated, tmp_path, capsys):
    theirs, model = read_json(FIXTURES / "authors/cnniqa.json"), str(tmp_path / "model")
    words = ["convert", "cnniqa", str(saved(tensors_of("cnniqa"), tmp_path)), "--output", model]
    assert main(words) == 0
    told = capsys.readouterr().out
    assert "trained on live" in told and "100 less its DMOS" in told
    assert main(words) == 2  # and the checkpoint stays

    photos, scorer = save_photos(tmp_path, *theirs["size"]), iqa_jax.load(model)
    expected = pytest.approx([100 - score for score in theirs["scores"]], abs=0.01)
    assert [score.mos for score in scorer.score(photos)] == expected
    pixels = np.stack([np.asarray(Image.open(photo)) for photo in photos])
    session = onnxruntime.InferenceSession(exported(scorer, ".onnx", pixels.shape[:3]))
    assert session.run(["mos"], {"images": pixels})[0].tolist() == expected
    assert main(["map", str(photos[0]), "--checkpoint", model, "--output", f"{model}.npy"]) == 0
    assert np.load(f"{model}.npy").shape == pixels.shape[1:3]

    train = shlex.split(told.partition("Train on from it: iqa-jax ")[2])
    train += ["--config.data.name=folder", f"--config.data.path={rated}", "--config.splits=1"]
    train += ["--config.max_steps=1", "--config.optimizer.learning_rate=0", "--config.batch_size=2"]
    capsys.readouterr()
    assert main([*train, "--config.precision=float32", "--workdir", str(tmp_path / "run")]) == 0
    assert "training images are unknown" in capsys.readouterr().err
    assert [score.mos for score in iqa_jax.load(tmp_path / "run").score(photos)] == expected


def test_the_database_gives_the_scale_and_the_direction(tmp_path):
    path = saved(tensors_of("cnniqa"), tmp_path)
    features = np.random.default_rng(0).normal(size=64)
    raw = tensors_of("cnniqa")["fc3.weight"][0] @ features + tensors_of("cnniqa")["fc3.bias"][0]
    for database, expected in {
        "tid2013": raw / 9,
        "csiq": 1 - raw,
        "kadid10k": (raw - 1) / 4,
    }.items():
        card, arrays = converted("cnniqa", path, database)
        unit = 0.5 + features @ arrays["encoder.output.kernel"] + arrays["encoder.output.bias"]
        assert unit == pytest.approx([expected], rel=1e-5)
        assert card["converted"]["trained_on"] == database


@pytest.mark.slow
@pytest.mark.parametrize(
    ("network", "changes", "message"),
    [
        ("cnniqa", {"fc2.bias": None}, "'fc2.bias' is missing"),
        ("cnniqa", {"fc1.weight": None}, "becomes our encoder.first.kernel"),
        ("cnniqa", {"fc4.weight": np.ones((2, 2))}, "fc4.weight is left over"),
        ("cnniqa", {"fc1.weight": np.ones((8, 64))}, "fc1.weight does not fit"),
        ("cnniqa", {"fc3.bias": np.array([np.nan])}, "fc3.bias holds values that are not finite"),
        ("maniqa", {"vit.norm_pre.bias": np.ones(16)}, "vit.norm_pre.bias is left over"),
        ("maniqa", {"vit.blocks.3.norm1.bias": np.ones(3)}, "vit.blocks.3.norm1.bias does not"),
    ],
)
def test_a_wrong_tensor_is_named(network, changes, message, tmp_path):
    with pytest.raises(UserError, match=message):
        converted(network, saved(tensors_of(network) | changes, tmp_path), "koniq10k")


@pytest.mark.parametrize(
    ("words", "status", "message"),
    [
        (["cnn_iqa", "weights"], 2, "Did you mean 'cnniqa'"),
        (["cnniqa", "absent"], 2, "There is no file"),
        (["cnniqa", "weights", "--trained-on", "koniq"], 2, "Did you mean 'koniq10k'"),
        (["cnniqa", "page.html"], 1, "damaged"),
        (["dbcnn", "weights"], 2, "Pass --trained-on"),
        (["dbcnn", str(BACKBONES / "scnn/model.safetensors")], 2, "model.second_stream"),
        (["maniqa", "weights", "--trained-on", "live"], 2, "has a DMOS"),
        (["niqe", "weights"], 1, "neither a .mat nor a .npz"),
        (["niqe", "short.npz"], 1, "NIQE has 36 features"),
        *(
            ([name, "weights"], 1, f"not a whole {name}")
            for name in ("dfss", "graph_iqa", "rich_iqa")
        ),
    ],
)
def test_a_mistake_gets_one_message_and_leaves_nothing(
    words, status, message, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(saved(tensors_of("cnniqa"), tmp_path).parent)
    (tmp_path / "page.html").write_text("<html>Too many users have downloaded this file.</html>")
    np.savez("short.npz", mu_pris_param=np.ones(18), cov_pris_param=np.eye(18))
    assert main(["convert", *words, "--output", "model"]) == status
    assert message in capsys.readouterr().err and not (tmp_path / "model").exists()


@pytest.mark.slow
def test_maniqas_first_names_and_pipals_factor(tmp_path):
    tensors = tensors_of("maniqa")
    _, usual = converted("maniqa", saved(tensors, tmp_path), "kadid10k")
    first = {name.replace("tablock", "channel_attn"): x for name, x in tensors.items()}
    card, arrays = converted("maniqa", saved(first, tmp_path), "pipal")
    np.testing.assert_equal(arrays, usual)
    assert card["config"]["model"]["swin_factor"] == 0.13


def test_a_whole_pickled_module_gives_its_tensors():
    tensors = read_pth(BACKBONES / "torchvision/whole_model.pth", modules=True)
    assert {name: x.shape for name, x in tensors.items()} == {"weight": (1, 1), "bias": (1,)}


@pytest.mark.slow
def test_microsofts_own_cvt_loads_as_a_backbone_with_its_activation(tmp_path):
    shapes = read_json(FIXTURES / "authors/rich_iqa.json")["shapes"]
    own = {k.removeprefix("module.net."): v for k, v in shapes.items() if ".net." in k}
    backbone, origin = load_backbone(str(saved(random_tensors(own, 0, 1, {}), tmp_path)))
    assert origin.architecture["depths"] == [1, 1, 2] and backbone.stages[2].layers[1].quick_gelu


@pytest.mark.parametrize("name", SCREEN_CONTENT)
def test_the_distortions_are_numbered_as_the_builders_number_them(name):
    assert SCREEN_CONTENT[name][0] == importlib.import_module(f"iqa_jax.datasets.{name}")._TYPES


@pytest.mark.parametrize(
    ("fields", "shape"),
    [
        ({"crops": 2, "stretch": 24, "stretch_height": 70, "bilinear": True}, (2, 16, 16, 3)),
        ({"crops": -1, "spare": 1}, (6, 16, 16, 3)),
        ({"crops": -1, "halo": 2}, (20, 16, 16, 3)),
        ({"crops": 1, "native": True}, (1, 48, 64, 3)),
    ],
)
def test_the_authors_views_are_the_same_of_arrays_as_of_files(fields, shape):
    cut = Preprocessing(16, whole=False, train_crops=1, **fields)
    image = ArrayImages(np.float32(picture())[None], rounded=True)
    traced = np.concatenate([view.pixels for view in cut.views(image)])
    assert traced.shape == shape
    np.testing.assert_allclose(traced, cut(picture()), atol=1)
    assert cut.cut(picture(), np.random.default_rng(0)).shape == (1, 16, 16, 3)


def test_a_thin_strip_gives_few_enough_tiles_from_end_to_end():
    strip = np.zeros((1, 5000, 3), np.uint8)
    strip[:, -1] = 255
    tiles = Preprocessing(8, whole=False, crops=-1, train_crops=1)(strip)
    assert len(tiles) == 1024 and (tiles[0].max(), tiles[-1].min()) == (0, 255)


@pytest.mark.slow
def test_dbcnn_scores_images_of_any_shape_together(tmp_path):
    path, model = saved(tensors_of("dbcnn"), tmp_path), tmp_path / "model"
    assert (
        main(["convert", "dbcnn", str(path), "--trained-on", "spaq", "--output", str(model)]) == 0
    )
    theirs = read_json(FIXTURES / "authors/dbcnn.json")
    first, second = save_photos(tmp_path, *theirs["size"])
    one, tiny, two = iqa_jax.load(model).score([first, Image.new("RGB", (1, 1)), second])
    assert [one.mos, two.mos] == pytest.approx(theirs["scores"], abs=0.01)
    assert np.isfinite(tiny.mos)
