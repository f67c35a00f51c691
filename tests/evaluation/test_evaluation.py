"""What a run writes, `iqa-jax evaluate` and `iqa-jax compare`."""

import re
import shutil

import numpy as np
import pytest
from scipy import stats
from tensorboardX.proto.event_pb2 import Event

import iqa_jax
from iqa_jax.cli import main
from tests.helpers import read_csv, read_json, small_config


def evaluate(workdir, folder, *words):
    words = ["--dataset", "folder", "--path", folder, "--checkpoint", workdir, *words]
    return main(["evaluate", *map(str, words)])


def test_metrics_follow_from_the_predictions(workdir):
    metrics, rows = read_json(workdir / "metrics.json"), read_csv(workdir / "predictions.csv")
    for index, split in enumerate(metrics["splits"]):
        tested = [row for row in rows if row["split"] == str(index)]
        mos, label = np.array([(row["mos"], row["label"]) for row in tested], float).T
        assert split["srcc"] == pytest.approx(stats.spearmanr(mos, label).statistic)
        assert split["plcc"] == pytest.approx(stats.pearsonr(mos, label).statistic)
        assert split["rmse"] == pytest.approx(np.sqrt(np.mean((mos - label) ** 2)))
        blurred = np.array([row["distortion"] == "blur" for row in tested])
        by_type = stats.spearmanr(mos[blurred], label[blurred]).statistic
        assert split["by_distortion"]["blur"]["srcc"] == pytest.approx(by_type)
        names = read_json(workdir / f"split_{index}/images.json")
        assert names["test"] == [row["name"] for row in tested]
    first, second = (split["srcc"] for split in metrics["splits"])
    assert metrics["srcc"] == pytest.approx((first + second) / 2)
    assert metrics["std"]["srcc"] == pytest.approx(abs(first - second) / np.sqrt(2))


@pytest.mark.slow
def test_test_labels_do_not_reach_the_model(workdir, rated, tmp_path):
    folder = shutil.copytree(rated, tmp_path / "images")
    table = (folder / "labels.csv").read_text()
    for name in read_json(workdir / "split_0/images.json")["test"]:
        table = re.sub(f"{name},[^,]*,12", f"{name},3,1", table)
    (folder / "labels.csv").write_text(table)
    iqa_jax.train_and_evaluate(small_config(folder, epochs=20), tmp_path / "run")
    changed, usual = (read_csv(run / "predictions.csv")[:12] for run in (tmp_path / "run", workdir))
    assert {row["label"] for row in changed} == {"3.0"}
    assert [row["mos"] for row in changed] == [row["mos"] for row in usual]


@pytest.mark.slow
def test_the_best_look_at_validation_is_kept(rated, tmp_path):
    config = small_config(rated, select="best", optimizer__learning_rate=0.3)
    split = iqa_jax.train_and_evaluate(config, tmp_path)["splits"][0]
    history = iqa_jax.checkpoints.open_model(tmp_path)[0]["progress"]["history"]
    best = max(history, key=lambda point: point.get("validation_srcc", -1))
    assert split["selected_step"] == best["step"]
    assert split["validation"]["srcc"] == pytest.approx(best["validation_srcc"])


def test_the_report_is_self_contained(workdir):
    page = (workdir / "report.html").read_text()
    sources = re.findall(r'(?:src|href)="(.{11})', page)
    assert sources == ["data:image/"] * (3 + 8)
    assert f"{read_json(workdir / 'metrics.json')['srcc']:.4f}" in page


def test_scalars_reach_tensorboard(workdir):
    data, tags = next((workdir / "split_0/tensorboard").iterdir()).read_bytes(), set()
    while data:
        size = int.from_bytes(data[:8], "little")
        tags |= {value.tag for value in Event.FromString(data[12 : 12 + size]).summary.value}
        data = data[16 + size :]
    assert tags == {"loss", "emd", "norm_in_norm", "validation_srcc"}


@pytest.mark.slow
def test_evaluate_leaves_out_what_the_model_has_seen(workdir, rated, tmp_path, capsys):
    output = tmp_path / "found.json"
    assert evaluate(workdir, rated, "--output", output, "--report", tmp_path / "a.html") == 0
    assert "Leaving out 48 of 60" in capsys.readouterr().err
    found, trained = read_json(output), read_json(workdir / "metrics.json")
    assert found.keys() == trained.keys()
    for ours, theirs in zip(found["splits"], trained["splits"], strict=True):  # each split's model
        assert ours["test_digest"] == theirs["test_digest"]
        assert ours["rmse"] == pytest.approx(theirs["rmse"], abs=1e-3)


def test_another_scale_and_direction(workdir, rated, tmp_path):
    lines = [
        f"{row['image']},{1 - float(row['mos']) / 100}" for row in read_csv(rated / "labels.csv")
    ]
    (tmp_path / "dmos.csv").write_text("\n".join(["image,dmos", *lines]))
    words = ["--labels", tmp_path / "dmos.csv", "--output", tmp_path / "a.json", "--logistic", 5]
    evaluate(workdir / "split_0", rated, *words)
    found, usual = read_json(tmp_path / "a.json"), read_json(workdir / "metrics.json")["splits"][0]
    assert (found["srcc"], 100 * found["rmse"]) == pytest.approx(
        (usual["srcc"], usual["rmse"]), abs=1e-3
    )
    assert found["jsd"] is None
    assert (len(found["splits"]), found["logistic"]) == (1, 5)
    assert 100 * found["rmse_fitted"] < usual["rmse_fitted"]


@pytest.mark.slow
def test_compare_pairs_the_shared_splits(workdir, rated, tmp_path, capsys):
    other = iqa_jax.train_and_evaluate(small_config(rated, splits=3, max_steps=1), tmp_path)
    ours = read_json(workdir / "metrics.json")
    pair = [[split["srcc"] for split in run["splits"][:2]] for run in (other, ours)]
    assert main(["compare", str(workdir), str(tmp_path)]) == 0
    *_, shared, gain, _, _, p, _ = capsys.readouterr().out.splitlines()[2].split()
    assert (int(shared), float(gain), float(p)) == pytest.approx(
        (2, np.subtract(*pair).mean(), stats.ttest_rel(*pair).pvalue), abs=1e-4
    )
