"""Training on several databases, and the generated ladders."""

import csv
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from PIL import Image, ImageFilter

import iqa_jax
from iqa_jax.databases.database import open_database
from iqa_jax.databases.generated.similarity import mdsi
from iqa_jax.databases.mixture import Mixture, open_databases
from iqa_jax.labels import Labels, Scale
from iqa_jax.methods.base import Task
from iqa_jax.methods.building import build_loss
from iqa_jax.methods.sampling import with_partners
from iqa_jax.models.prediction import LearnedScales, Prediction
from tests.helpers import picture, read_csv, read_json, small_config, tiny_config


@pytest.fixture(scope="module")
def photos(tmp_path_factory):
    """Pictures without references, whose raters stay in the top of a scale of 1..5."""
    folder = tmp_path_factory.mktemp("photos")
    rows = [["image", "mos"]]
    for index in range(40):
        level = 1 + index % 3
        image = picture(100 + index).filter(ImageFilter.GaussianBlur(0.4 * 2**level))
        image.save(folder / f"{index}.png")
        rows.append([f"{index}.png", 5 - 0.4 * level])
    with (folder / "labels.csv").open("w", newline="") as file:
        csv.writer(file).writerows(rows)
    return folder


def three(rated, photos, **keys):
    others = {"data2__name": "folder", "data2__path": photos, "data3__name": "ladders"}
    return tiny_config(
        rated, "blend", **others | {"data3__photos": 12, "data3__per_photo": 2} | keys
    )


def mixture_of(config):
    return Mixture(list(open_databases(config.to_dict()).values()))


def test_rows_keep_their_pictures_and_labels(rated, photos):
    mixture = mixture_of(three(rated, photos))
    labels = mixture.labels("auto", 0.13)
    assert len(mixture) == 60 + 40 + 12 * 5
    for index, (part, rows) in enumerate(zip(mixture.parts, mixture.rows, strict=True)):
        own, found = part.labels("auto", 0.13), labels.take(rows)
        assert (found.database == index).all()
        np.testing.assert_array_equal(found.mos, own.mos)
        for row in range(0, len(part), 7):
            assert mixture[rows[row]] == part[row]
            assert (*mixture.distortions, "")[found.distortion[row]] == part.column("distortion")[
                row
            ]
            if own.reference[row] >= 0:
                assert mixture[found.reference[row]] == part[own.reference[row]]


@pytest.mark.parametrize("seed", range(3))
def test_no_ladder_of_a_held_out_photo_trains(rated, photos, seed):
    config = three(rated, photos, data3__photos=0, data3__per_photo=1)
    mixture = mixture_of(config)
    _, source, ladders = mixture.parts
    for split, alone in zip(
        *(m.splits(2, seed, config.protocol) for m in (mixture, Mixture([source]))), strict=True
    ):
        np.testing.assert_array_equal(mixture.own_rows(1, split.test), alone.test)
        made_from = set(ladders.column("reference")[mixture.own_rows(2, split.train)])
        assert made_from == set(source.names[alone.train])
        assert not len(mixture.own_rows(2, np.append(split.test, split.validation)))


def test_a_picture_held_out_by_one_database_trains_in_no_other(rated, tmp_path):
    copy = shutil.copytree(rated, tmp_path / "copy")
    table = copy / "labels.csv"
    table.write_text(table.read_text().replace(",r0.png,", ",z,").replace(",r5.png,", ",a,"))
    config = small_config(rated, data2__name="folder", data2__path=copy)
    mixture = mixture_of(config)
    for split in mixture.splits(3, 0, config.protocol):
        assert not set(mixture.digests[split.train]) & set(mixture.digests[split.test])


def test_a_held_out_type_is_left_out_of_the_ladders_too(rated, photos):
    keys = {"protocol__name": "leave_one_distortion_out", "data3__per_photo": 4}
    config = three(rated, photos, **keys)
    mixture = mixture_of(config)
    types = mixture.parts[2].column("distortion")
    for split, other in zip(mixture.splits(1, 0, config.protocol), ("noise", "blur"), strict=True):
        trained = " ".join(types[mixture.own_rows(2, split.train)])
        assert split.held_out not in trained
        assert other in trained


@pytest.mark.slow
def test_each_database_gets_its_own_scale(rated, photos, tmp_path):
    config = three(rated, photos, epochs=25, optimizer__learning_rate=0.02)
    metrics = iqa_jax.train_and_evaluate(config, tmp_path)
    assert list(metrics["others"]) == ["data2"]
    assert (
        read_json(tmp_path / "data2/metrics.json")
        == read_json(tmp_path / "metrics.json")["others"]["data2"]
    )
    assert set(read_json(tmp_path / "split_0/images.json")) >= {"train", "data2", "data3"}
    rows = read_csv(tmp_path / "data2/predictions.csv")
    truth, own = (np.mean([float(row[key]) for row in rows]) for key in ("label", "mos"))
    first = np.mean([s.mos for s in iqa_jax.load(tmp_path).score(photos / r["name"] for r in rows)])
    assert abs(own - truth) < 0.25 < truth - (1 + first / 25)


@pytest.mark.slow
def test_a_scale_by_hand():
    scales = LearnedScales((Scale(0, 1), Scale.of_grades(1, 5)))
    scales.log_slopes[...], scales.offsets[...] = (
        jnp.log(jnp.array([2.0])),
        jnp.eye(1, 5) * np.log(2),
    )
    shares = jnp.array([[0.25, 0.25, 0, 0, 0.5]] * 2)
    moved = scales(Prediction.of_distribution(shares, Scale.levels), jnp.array([0, 1]))
    np.testing.assert_allclose(
        moved.distribution, [shares[0], np.array([2, 1, 0, 0, 4]) / 7], atol=1e-6
    )
    np.testing.assert_allclose(moved.mos, [0.55, 4.25 / 7], atol=1e-6)
    plain = scales(Prediction(jnp.array([0.6, 0.6])), jnp.array([0, 1]))
    np.testing.assert_allclose(plain.mos, [0.6, 0.7 + np.log(2)], atol=1e-6)


def test_partners_are_other_steps_of_one_ladder(photos):
    ladders = open_database("ladders", source="folder", path=photos, photos=12, per_photo=2)
    labels, rows = ladders.labels(), np.arange(len(ladders))
    drawn = with_partners(labels, rows)(rows, np.random.default_rng(0)).rows
    own, other = (labels.take(half) for half in np.split(drawn, 2))
    assert (own.reference == other.reference).all()
    assert (own.level != other.level).all()
    assert ((own.distortion == other.distortion) | (own.level * other.level == 0)).all()
    assert np.mean((own.level - other.level) * (own.mos - other.mos) <= 0) > 0.9


@pytest.mark.slow
def test_proxy_labels_only_pull_pairs_apart(rated):
    config = tiny_config(rated, "blend", batch_size=1)
    task = Task(Scale(0, 1), other_scales=(Scale(0, 1),), proxies=(1,))
    shares, ones = jnp.full((2, 5), 0.2), jnp.ones(2, int)
    labels = Labels(jnp.array([0.9, 0.7]), ones * 0.1, shares, ones, jnp.array([1, 2]), ones, ones)

    def total(mos):
        return sum(build_loss(config, task)(Prediction(mos, ones * 0.2, shares), labels).values())

    milder, stronger = jax.grad(total)(jnp.array([0.3, 0.3]))
    assert milder == -stronger < 0


def test_mdsi_of_flat_pictures_by_hand():
    """With no edges, only the chroma term differs between the halves of this pair."""
    grey = Image.new("RGB", (64, 64), (100, 100, 100))
    assert mdsi(grey, grey) == pytest.approx(0, abs=1e-3)
    tinted = grey.copy()
    tinted.paste((160, 69, 102), (0, 0, 32, 64))  # of the same luma
    a, b = np.array([-1, -9]), np.array([15.06, 30.34])
    chroma = (2 * a @ b + 550) / (a @ a + b @ b + 550)
    assert mdsi(tinted, grey) == pytest.approx(
        ((1 - (0.6 + 0.4 * chroma) ** 0.25) / 2) ** 0.25, rel=1e-3
    )


def test_mistakes_name_their_section(rated):
    with pytest.raises(iqa_jax.UserError, match=r"--config\.data2\.path=DIR"):
        mixture_of(small_config(rated, data2__name="live_challenge"))
    with pytest.raises(iqa_jax.UserError, match="data2 needs undistorted photos"):
        mixture_of(small_config(rated, data2__name="ladders"))


def test_a_further_path_without_a_name_is_not_passed_over_in_silence(rated, caplog):
    config = small_config(rated)
    config.data2.path = str(rated)
    assert list(open_databases(config.to_dict())) == ["data"]
    assert "because data2.name is empty" in caplog.text
