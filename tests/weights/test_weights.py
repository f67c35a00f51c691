"""Reading weights, refusing them, and finding them without a network."""

import hashlib
import json
import os
import pickle
import shutil
import socket
import zipfile

import numpy as np
import pytest
from flax import nnx
from huggingface_hub import errors
from safetensors.numpy import load_file, save_file

from iqa_jax import UserError
from iqa_jax.cli import main
from iqa_jax.labels import LEVELS
from iqa_jax.nn.arrays import fill, named_arrays
from iqa_jax.scoring import shipped
from iqa_jax.weights import glove, sources
from iqa_jax.weights.backbones import build_backbone, load_backbone
from iqa_jax.weights.catalogue import CATALOGUE
from iqa_jax.weights.pth import read_pth
from tests.helpers import BACKBONES

TORCH = BACKBONES / "torchvision"
TABLE = np.arange(12.0).reshape(3, 4)
COMMIT = "c0" * 20


@pytest.fixture(autouse=True)
def no_network(monkeypatch):
    monkeypatch.setattr(socket.socket, "connect", lambda *_: pytest.fail("used the network"))
    monkeypatch.delenv("IQA_JAX_WEIGHTS", raising=False)


@pytest.fixture
def hub(monkeypatch, tmp_path):
    """A hub on which every repository is the tiny ResNet. Clear the list to cut it off."""
    files = ["model.safetensors", "config.json", "preprocessor_config.json"]

    def download(repository, name, revision):
        if not files:
            raise ConnectionError
        if name not in files:
            raise errors.RemoteEntryNotFoundError.__new__(errors.RemoteEntryNotFoundError)
        home = tmp_path / "hub" / repository / (COMMIT if revision == "main" else revision)
        shutil.copytree(BACKBONES / "resnet", home, dirs_exist_ok=True)
        if name == "preprocessor_config.json":
            (home / name).write_text('{"image_mean": 0.5, "image_std": 0.25}')
        return home / name

    monkeypatch.setattr("huggingface_hub.hf_hub_download", download)
    return files


def altered(folder, name, tensors=(), **files):
    """A copy of a tiny network, with further tensors, and further keys in its JSON files."""
    home = shutil.copytree(BACKBONES / name, folder / name)
    save_file(load_file(home / "model.safetensors") | dict(tensors), home / "model.safetensors")
    for stem, keys in files.items():
        path = home / f"{stem}.json"
        path.write_text(json.dumps((json.loads(path.read_text()) if path.exists() else {}) | keys))
    return str(home)


@pytest.mark.parametrize("format", ["zip", "stream", "tar"])
def test_each_of_pytorchs_formats_reads_whole_or_not_at_all(format, tmp_path):
    expected = {"table": TABLE}
    if format != "tar":
        expected |= {"view": TABLE.T[1:, ::2], "parameter": TABLE, "bfloat16": TABLE, "count": 7}
    tensors = read_pth(TORCH / f"{format}.pth")
    np.testing.assert_equal({name: x.astype(float) for name, x in tensors.items()}, expected)
    whole = (TORCH / f"{format}.pth").read_bytes().rstrip(b"\0")
    for length in np.linspace(0, len(whole) - 1, 30).astype(int):
        (cut := tmp_path / "cut.pth").write_bytes(whole[:length])
        with pytest.raises(UserError, match="damaged"):
            load_backbone(str(cut))


def test_a_pickle_runs_no_code(tmp_path):
    class MakesAFolder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "made"),)

    parts = [0x1950A86A20F9469CFC6C, 1001, {}, {"conv1.weight": MakesAFolder()}, []]
    (tmp_path / "model.pth").write_bytes(b"".join(map(pickle.dumps, parts)))
    for path in (tmp_path / "model.pth", TORCH / "whole_model.pth"):
        with pytest.raises(UserError, match=r"save model.state_dict\(\)"):
            load_backbone(str(path))
    assert not (tmp_path / "made").exists()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "tensors", "config", "reason"),
    [
        ("resnet", {"layer1.0.se.fc1.weight": TABLE}, {}, "1 of its tensors would go unused"),
        ("timm_vit", {"norm_pre.bias": TABLE[0]}, {}, "unused, such as norm_pre.bias"),
        ("vgg", {"features.2.gamma": TABLE[0]}, {}, "unused"),
        ("resnet", {}, {"architecture": "resnetblur50"}, "it is a resnetblur50"),
        ("resnet", {}, {"downsample_in_bottleneck": True}, "downsample_in_bottleneck=True"),
        ("timm_vit", {}, {"model_args": {"act_layer": "relu"}}, "changes act_layer"),
        ("vit", {}, {"hidden_act": "quick_gelu"}, "hidden_act=quick_gelu, and ours has gelu"),
        ("cvt", {}, {"stride_kv": [1, 1, 1]}, "stride_kv"),
    ],
)
def test_another_network_is_refused_except_in_an_older_run(name, tensors, config, reason, tmp_path):
    path = altered(tmp_path, name, tensors, config=config)
    with pytest.raises(UserError, match=reason):
        load_backbone(path)
    usual = load_backbone(str(BACKBONES / name))[1].architecture
    assert load_backbone(path, unchecked=True)[1].architecture == usual


def test_vgg_with_batch_normalisation_is_refused_by_name(tmp_path):
    with pytest.raises(UserError, match="VGG with batch normalisation"):
        load_backbone(altered(tmp_path, "vgg", {"features.1.running_mean": TABLE[0]}))


OWN = [[0.3, 0.4, 0.6], [0.2, 0.3, 0.7]]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "files", "usual"),
    [
        ("timm_vit", {"config": {"pretrained_cfg": {"mean": OWN[0], "std": OWN[1]}}}, (0.5, 0.5)),
        (
            "scnn",
            {"preprocessor_config": {"image_mean": OWN[0], "image_std": OWN[1]}},
            ([0.485, 0.456, 0.406], [0.229, 0.224, 0.225]),
        ),
    ],
)
def test_a_models_own_normalisation_applies_and_is_stored(name, files, usual, tmp_path):
    path, run = altered(tmp_path, name, **files), nnx.jit(lambda backbone, x: backbone(x)[-1])
    (own, origin), (released, _) = load_backbone(path), load_backbone(path, unchecked=True)
    stored = json.loads(json.dumps(origin.architecture))
    restored = nnx.eval_shape(lambda: build_backbone(stored, nnx.Rngs(0)))
    fill(restored, named_arrays(released))
    restored.eval()
    normalized = np.random.RandomState(0).randn(1, 32, 32, 3)
    expected = run(released, normalized * usual[1] + usual[0])
    for backbone in (own, restored):
        np.testing.assert_allclose(run(backbone, normalized * OWN[1] + OWN[0]), expected, atol=1e-4)


@pytest.mark.slow
def test_a_fetched_folder_serves_without_the_hub(hub, tmp_path, monkeypatch):
    names = "some/model+resnet18", f"some/model@{'d1' * 20}"
    online = [load_backbone(name)[1] for name in names]
    assert online[1].architecture["normalization"] == [[0.5] * 3, [0.25] * 3]
    assert "normalization" in online[0].architecture
    assert main(["fetch", str(tmp_path / "weights"), "--backbone", *names]) == 0
    hub.clear()
    with pytest.raises(UserError, match=r"iqa-jax fetch DIR --backbone some/model"):
        load_backbone(names[0])
    monkeypatch.setenv("IQA_JAX_WEIGHTS", str(tmp_path / "weights"))
    assert [load_backbone(origin.hub)[1] for origin in online] == online
    assert load_backbone(names[0])[1] == online[0]
    assert main(["fetch", str(tmp_path / "weights"), "--backbone", *names]) == 0
    monkeypatch.setenv("IQA_JAX_WEIGHTS", str(tmp_path / "misspelt"))
    with pytest.raises(UserError, match="misspelt, which is not a folder"):
        load_backbone("resnet18")


@pytest.mark.slow
def test_fetch_gets_what_the_shipped_models_need(hub, tmp_path, monkeypatch):
    assert main(["fetch", str(tmp_path / "weights")]) == 0
    hub.clear()
    monkeypatch.setenv("IQA_JAX_WEIGHTS", str(tmp_path / "weights"))
    for model in shipped.SHIPPED:
        for name in sources.members(shipped.open_model(model)[0]["backbone"]["hub"]):
            assert sources.locate(name).hub == name


def test_fetch_gets_what_a_config_and_a_study_need(hub, tmp_path, monkeypatch):
    vectors = np.random.RandomState(0).randn(6, 50).astype(np.float32)
    rows = zip(("the", *LEVELS), vectors, strict=True)
    with zipfile.ZipFile(published := tmp_path / "glove.6B.zip", "w") as archive:
        archive.writestr(
            "glove.6B.50d.txt", "\n".join(" ".join(map(str, (w, *v))) for w, v in rows)
        )
    monkeypatch.setattr(glove, "download", lambda url, folder: published)
    words = ["--config", "gcn_mapper:paper", "--study", "dcq_cross"]
    assert main(["fetch", str(tmp_path / "weights"), *words]) == 0
    hub.clear()
    published.unlink()
    with pytest.raises(UserError, match="iqa-jax fetch DIR --glove"):
        glove.word_vectors("download", 50)
    monkeypatch.setenv("IQA_JAX_WEIGHTS", str(tmp_path / "weights"))
    np.testing.assert_array_equal(glove.word_vectors("download", 50), vectors[1:])
    for name in ("resnet50_tv", "vgg16", "vit_b8_augreg"):
        assert sources.locate(name).path.is_relative_to(tmp_path / "weights")


def test_truncated_weights_come_with_their_remedy(hub, tmp_path, monkeypatch):
    assert main(["fetch", str(tmp_path / "weights"), "--backbone", "some/model"]) == 0
    source = sources.locate("some/model")
    (blob := tmp_path / "blob").write_bytes(source.path.read_bytes()[:-9])
    (link := tmp_path / "model.safetensors").symlink_to(blob)
    with monkeypatch.context() as patch, pytest.raises(UserError, match=f"delete {blob}, and run"):
        patch.setattr(sources, "_from_hub", lambda *_: source._replace(path=link))
        load_backbone("some/model")
    monkeypatch.setenv("IQA_JAX_WEIGHTS", str(tmp_path / "weights"))
    shutil.copy(blob, sources.locate("some/model").path)
    with pytest.raises(UserError, match=r"delete it, and run `iqa-jax fetch \S+ --backbone some/"):
        load_backbone("some/model")


def test_a_mistyped_local_folder_is_not_looked_up_on_the_hub(hub, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(BACKBONES / "resnet", "weights/resnet")
    with pytest.raises(UserError, match="Did you mean 'weights/resnet'"):
        sources.locate("weights/resnte")
    assert not (tmp_path / "hub").exists()
    assert sources.locate("weights/resnte@main").hub == f"weights/resnte@{COMMIT}"


def test_what_timm_saves_for_the_hub_loads(tmp_path):
    arguments = {"in_chans": 3, "num_classes": 1000, "global_pool": "token", "img_size": [32, 32]}
    path = altered(tmp_path, "timm_vit", config={"model_args": arguments})
    assert load_backbone(path)[1].architecture["family"] == "vit"


def test_weights_put_in_the_folder_by_hand_claim_no_commit(tmp_path, monkeypatch):
    shutil.copytree(BACKBONES / "resnet", tmp_path / "timm--resnet50.tv_in1k")
    monkeypatch.setenv("IQA_JAX_WEIGHTS", str(tmp_path))
    assert load_backbone("resnet50_tv")[1].hub == ""


def test_a_repository_may_lack_safetensors_and_a_preprocessor(hub):
    hub[:] = ["config.json", "pytorch_model.bin"]
    assert sources.locate("some/model").path.name == "pytorch_model.bin"
    hub[:] = ["config.json"]
    with pytest.raises(UserError, match=r"has no model\.safetensors or"):
        sources.locate("some/model")


def test_torchvisions_files_are_checked_against_their_names(tmp_path, monkeypatch):
    content = (TORCH / "alexnet.pth").read_bytes()
    file = f"alexnet-{hashlib.sha256(content).hexdigest()[:8]}.pth"
    entry = CATALOGUE["alexnet"]._replace(repository=f"http://127.0.0.1/{file}")
    monkeypatch.setitem(CATALOGUE, "alexnet", entry)
    monkeypatch.setattr("iqa_jax.download._fetch", lambda url, path: path.write_bytes(content))
    assert main(["fetch", str(tmp_path), "--backbone", "alexnet"]) == 0
    monkeypatch.setenv("IQA_JAX_WEIGHTS", str(tmp_path))
    assert load_backbone("alexnet")[1].hub == "alexnet"
    (tmp_path / file).write_bytes(content[:-1])
    with pytest.raises(UserError, match="does not match its checksum"):
        load_backbone("alexnet")
