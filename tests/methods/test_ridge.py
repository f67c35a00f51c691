"""The shipped models' method, on tiny networks."""

import json
from types import SimpleNamespace

import numpy as np
import pytest
from PIL import Image
from skimage import data

import iqa_jax
from iqa_jax.cli import main
from iqa_jax.databases.generated import everyday
from iqa_jax.labels import Labels, Scale
from iqa_jax.methods.base import Task
from iqa_jax.methods.building import build_loss, build_model, model_spec
from iqa_jax.methods.ridge import _channel_weights, prepare
from iqa_jax.methods.ridge_solver import Offsets, Ridge
from iqa_jax.models.faults import FAULTS, NOTICEABLE, fault_strengths, weighed
from iqa_jax.models.prediction import Prediction
from iqa_jax.weights.backbones import load_backbone
from tests.helpers import TINY, picture, read_csv, read_json, small_config, tiny_config


@pytest.mark.parametrize("seed", range(5))
def test_the_solution_is_least_squares_with_a_column_for_each_offset(seed):
    rng = np.random.default_rng(seed)
    x, y, strength = rng.normal(size=(20, 30)), rng.normal(size=(20, 2)), rng.uniform(0.1, 3, 20)
    groups, y[3] = rng.integers(-1, 4, 20), np.nan
    kernel, left = Ridge(x).solve(y, strength, [Offsets(groups, 2.5)])
    columns = np.hstack([x, 2.5**0.5 * (groups[:, None] == np.arange(4))])
    a, b = (np.delete(m / strength[:, None] ** 0.5, 3, axis=0) for m in (columns, y))
    np.testing.assert_allclose(kernel, np.linalg.solve(a.T @ a + np.eye(34), a.T @ b)[:30])
    np.testing.assert_allclose(left, y - x @ kernel)


def test_an_exact_sum_is_an_observation_without_noise():
    rng = np.random.default_rng(0)
    x, y, gap = rng.normal(size=(20, 30)), rng.normal(size=(20, 1)), np.eye(20)[0] - np.eye(20)[1]
    kernel, left = Ridge(x).solve(y, 5.0, exact=[gap])
    a, b = (np.vstack([m, 1e4 * gap @ m]) for m in (x, y))
    np.testing.assert_allclose(
        kernel, np.linalg.solve(a.T @ a + 5 * np.eye(30), a.T @ b), atol=1e-5
    )
    assert gap @ left == pytest.approx(0, abs=1e-9)


def test_a_database_without_deviations_teaches_the_mos_alone_and_a_proxy_nothing(rated):
    scales = (Scale(0, 1),) * 2
    task = Task(Scale(0, 1), other_scales=scales, proxies=(2,), without_sos=(1, 2))
    loss, even = build_loss(tiny_config(rated, "ridge"), task), np.full((2, 5), 0.2)
    prediction = Prediction(np.full(2, 0.5), np.full(2, 0.3), even)

    def taught(database):
        labels = Labels(np.full(2, 0.9), np.full(2, 0.1), np.eye(5)[3:], *np.zeros((3, 2), int))
        terms = loss(prediction, labels._replace(database=np.full(2, database)))
        return sum(bool(value) for value in terms.values())

    assert [taught(database) for database in range(3)] == [3, 1, 0]


def test_each_everyday_kind_shows_one_fault_at_most_and_each_fault_is_shown():
    shown = np.array([fault_strengths(kind, 5) for kind in everyday.KINDS])
    assert shown.sum(1).max() == 1 and shown.any(0).all()
    assert not any(fault_strengths(kind, 1).any() for kind in everyday.HARMLESS)


@pytest.fixture(scope="module")
def explaining(rated, tmp_path_factory):
    """Trained with generated damage."""
    photos, folder = tmp_path_factory.mktemp("photos"), tmp_path_factory.mktemp("ridge")
    for index in range(4):
        Image.fromarray(data.coffee()).reduce(8).rotate(90 * index).save(photos / f"{index}.png")
    keys = {"data4__name": "everyday", "data4__path": photos, "data4__per_photo": 20}
    config = tiny_config(rated, "ridge", max_steps=4, model__fault_strength=0.01, **keys)
    config.model.strength = 0.01
    iqa_jax.train_and_evaluate(config, folder)
    return folder


@pytest.mark.slow
def test_a_weak_ridge_gives_its_training_images_their_own_scores(explaining, rated):
    trained = read_json(explaining / "split_0/images.json")["train"]
    truth = {row["image"]: float(row["mos"]) for row in read_csv(rated / "labels.csv")}
    scores = iqa_jax.load(explaining).score([rated / name for name in trained])
    assert (
        np.abs(
            [score.mos - truth[name] for score, name in zip(scores, trained, strict=True)]
        ).mean()
        < 6
    )


@pytest.mark.slow
def test_an_expert_corrects_the_first_databases_images_and_no_others(rated):
    """Two databases whose raters disagree about the first feature. The others tell them apart."""
    rng, database = np.random.default_rng(0), np.arange(400) % 2
    config = tiny_config(rated, "ridge", model__standardize=False, model__early_weight=1.0)
    task = Task(Scale(0, 1), other_scales=(Scale(0, 1),), without_sos=(0, 1))
    backbone = load_backbone(config.backbone.name)[0]
    x = np.zeros((400, *build_model(config, backbone, task, 0).head.selection.shape), np.float32)
    x[:, 0, 0, 0], x[:, 1, 0, 0] = rng.uniform(-1, 1, 400), database - 0.5
    mos = 0.5 + np.where(database, 0.1, 0.3) * x[:, 0, 0, 0]
    labels = Labels(mos, mos, None, *np.zeros((3, 400), int), database)

    def solved(strength):
        config.model.expert_strength = strength
        model = build_model(config, backbone, task, 0)
        prepare(model, model_spec(config, task), labels, lambda: x)
        return 0.5 + model.head.solved(x.reshape(400, -1))[:, 0] / 10

    shared, corrected, first = solved(0.0), solved(0.5), database == 0
    assert np.abs(shared - mos)[first].max() > 0.08
    np.testing.assert_allclose(corrected[first], mos[first], atol=0.005)
    np.testing.assert_array_equal(corrected[~first], shared[~first])


@pytest.mark.slow
def test_narrow_scores_and_proxy_labels_are_stretched_and_the_first_database_is_not(rated):
    """Three databases, whose scores each follow a feature that is zero in the other two."""
    database, ramp = np.repeat(np.arange(3), 100), np.tile(np.linspace(-1, 1, 100), 3)
    keys = {"standardize": False, "early_weight": 1.0, "expert_strength": 0.0, "strength": 1e-3}
    keys |= {"least_contrast": 0.2, "proxy_contrast": 1.5}
    config = tiny_config(rated, "ridge", **{f"model__{key}": x for key, x in keys.items()})
    others = {"other_scales": (Scale(0, 1),) * 2, "without_sos": (0, 1, 2), "proxies": (2,)}
    task = Task(Scale(0, 1), **others)
    model = build_model(config, load_backbone(config.backbone.name)[0], task, 0)
    x = np.zeros((300, *model.head.selection.shape), np.float32)
    x[np.arange(300), 0, 0, database] = ramp
    mos, zeros = 0.5 + 0.1 * ramp, np.zeros(300, int)
    labels = Labels(mos, mos, None, zeros - 1, zeros, zeros, database)
    prepare(model, model_spec(config, task), labels, lambda: x)
    slopes = model.head.solved.mos.kernel[:3, 0]
    np.testing.assert_allclose(slopes, [0.1, 0.2 / ramp.std(), 0.15], atol=0.002)


def test_blocks_are_weighed_by_their_third_and_their_network(rated):
    keys = {"model__early_weight": 0.5, "model__late_weight": 2.0, "model__first_weight": 0.1}
    spec = model_spec(tiny_config(rated, "ridge", **keys), Task(Scale(0, 1)))
    members = [SimpleNamespace(widths=widths) for widths in ((1, 2, 1), (1,) * 6, (1, 1))]
    np.testing.assert_allclose(
        _channel_weights(SimpleNamespace(members=members), spec),
        [0.05, 0.1, 0.1, 0.2, 0.5, 0.5, 1, 1, 2, 2, 1, 1],
    )


def test_a_trace_of_a_fault_is_named_in_a_poor_picture_and_not_in_a_good_one():
    poor, good = weighed(np.array([[-0.1, NOTICEABLE, 0.9]] * 2), np.array([0.2, 0.8]))
    assert poor[1] > NOTICEABLE > good[1] and (poor[0], poor[2]) == (0, 1)


@pytest.mark.slow
def test_explain_appends_columns_and_resumes_only_with_them(explaining, tmp_path, capsys):
    photo = Image.fromarray(data.coffee()).reduce(8)
    photo.point(lambda value: value // 10).save(dark := tmp_path / "dark.png")
    (bad := tmp_path / "bad.png").write_text("no image")
    (score,) = iqa_jax.load(explaining).score(dark)
    assert score.fault == "too_dark" == next(iter(score.faults)) and hash(score)

    def run(name, *words):
        paths = [dark, bad, "--checkpoint", explaining, "--output", tmp_path / name]
        return main(["score", *map(str, paths), *words])

    assert run("a.csv", "--explain") == run("a.jsonl", "--explain") == run("b.jsonl") == 1
    first, failed = read_csv(tmp_path / "a.csv")
    assert list(first)[8:] == ["error", "fault", *FAULTS] and not failed["blur"]
    assert float(first["too_dark"]) == pytest.approx(score.faults["too_dark"], abs=1e-3)
    assert json.loads((tmp_path / "a.jsonl").read_text().splitlines()[0])["fault"] == "too_dark"
    assert run("a.csv", "--explain", "--resume") == 1 and len(read_csv(tmp_path / "a.csv")) == 2
    assert run("a.csv", "--resume") == run("b.jsonl", "--explain", "--resume") == 2
    assert "--explain" in capsys.readouterr().err


@pytest.mark.slow
def test_a_model_without_faults_refuses_to_explain(workdir, tmp_path, capsys):
    picture().save(path := tmp_path / "a.png")
    assert iqa_jax.load(workdir).score(path)[0].faults is None
    assert main(["score", str(path), "--checkpoint", str(workdir), "--explain"]) == 2
    assert "has not learned faults" in capsys.readouterr().err


@pytest.mark.slow
def test_adapting_starts_at_the_solved_scores(explaining, rated, tmp_path):
    keys = {key: value for key, value in TINY["ridge"][1].items() if "backbone" in key}
    keys |= {"init": explaining, "protocol__test": 0, "protocol__validation": 0, "max_steps": 1}
    config = small_config(rated, "adapt:fast-2", optimizer__learning_rate=0, **keys)
    iqa_jax.train_and_evaluate(config, tmp_path)
    before, after = (iqa_jax.load(run).score(picture(77))[0] for run in (explaining, tmp_path))
    assert (after.mos, after.sos) == pytest.approx((before.mos, before.sos), abs=1e-3)


@pytest.mark.parametrize("wrong", [0, -5, "big", 1.5, 8])
@pytest.mark.slow
def test_a_wrong_viewing_size_is_refused(explaining, wrong):
    with pytest.raises(iqa_jax.UserError, match="native"):
        iqa_jax.load(explaining, viewing_size=wrong)


@pytest.mark.slow
def test_a_student_learns_its_teachers_scores_and_not_from_one_that_saw_its_test(
    workdir, rated, tmp_path
):
    keys = {"teacher": workdir, "max_steps": 4, "model__strength": 0.001}
    iqa_jax.train_and_evaluate(tiny_config(rated, "ridge", **keys), tmp_path / "student")
    images = [rated / name for name in read_json(workdir / "split_0/images.json")["train"]]
    taught, learned = (
        [score.mos for score in iqa_jax.load(run).score(images)]
        for run in (workdir, tmp_path / "student")
    )
    assert np.corrcoef(taught, learned)[0, 1] > 0.995
    with pytest.raises(iqa_jax.UserError, match="test images"):
        iqa_jax.train_and_evaluate(tiny_config(rated, "ridge", seed=5, **keys), tmp_path / "other")
