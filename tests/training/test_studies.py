"""`iqa-jax study`."""

import json
import shutil

import numpy as np
import pytest
from PIL import Image
from scipy import stats

from iqa_jax.cli import main
from iqa_jax.errors import UsageError
from iqa_jax.evaluation import study_formats
from iqa_jax.evaluation.published import published
from iqa_jax.evaluation.study_table import Line, Table
from iqa_jax.training.studies import plans, running
from iqa_jax.training.studies.files import read_study, shipped_studies
from iqa_jax.training.workdir import BusyError
from tests.helpers import BACKBONES, FIXTURES, flags, read_csv, read_json, small

STUDY = """
config = "dcq"
databases = ["folder", "live", "folder -> flive"]
keys.splits = 2
keys.max_steps = 2

[rows.Usual]
paper.srcc = [0.5, 0.625, nan]

[rows.Missing]
keys.backbone.name = "no_such_weights.pth"
"""
# What format 1 stores of a run. Later releases must read it.
OUTCOME = {
    "format": 1,
    "inputs": [{}, ["fingerprint"], None],
    "note": "Proxy labels.",
    "splits": [{"srcc": 0.75, "plcc": None, "images": 2, "train_images": 8, "test_digest": "a"}],
}


def study_file(folder, text):
    (path := folder / "mine.toml").write_text(text)
    return str(path)


@pytest.mark.slow
@pytest.mark.parametrize("name", shipped_studies())
def test_a_shipped_study_names_real_keys_and_agrees_with_the_reports_figures(name, tmp_path):
    study = read_study(name)
    cells = plans.plan(study, plans.Setting(tmp_path, {}))
    for cell in cells:
        assert cell.lacking
        known = published(cell.run.config.method, cell.database.removesuffix("_zscore"))
        if known and name.endswith("main") and cell.row.recipe.config.endswith(":paper"):
            same = study.paper(cell.row, cell.database).items() <= known.figures.items()
            assert same or "MSE" in cell.row.name


@pytest.mark.slow
def test_a_study_runs_resumes_and_marks_what_did_not_run(rated, tmp_path, monkeypatch):
    (other := tmp_path / "data/flive").mkdir(parents=True)
    rows = ["name,mos"]
    for index, path in enumerate(sorted(rated.glob("r0_*.png"))):
        Image.open(path).rotate(180).save(other / path.name)
        rows.append(f"{path.name},{index}")
    (other / "labels_image.csv").write_text("\n".join(rows))
    keys = {k: v for k, v in small(rated).items() if not k.startswith(("data.", "backbone.name"))}
    text = STUDY.replace("keys.splits", f"keys.backbone.name = '{BACKBONES}/resnet'\nkeys.splits")
    words = ["study", study_file(tmp_path, text), "--workdir", str(tmp_path), *flags(keys)]
    data = ["--data", f"folder={rated}", "--data", str(other.parent)]

    def statuses():
        return [row["status"] for row in read_csv(tmp_path / "mine.csv")]

    assert main([*words, *data, "--shard", "1/2"]) == 1
    lacking = ["not run: no live"] * 2
    assert statuses() == ["not finished", "failed", *lacking, "not finished", "failed"]
    assert [path.parent.name for path in tmp_path.glob("runs/*/*/held_out.json")] == ["split_1"]
    assert main([*words, *data, "--shard", "0/2"]) == 1
    assert statuses() == ["done", "failed", *lacking, "done", "failed"]
    own, _, absent, _, across, _ = table = read_csv(tmp_path / "mine.csv")
    (metrics,) = tmp_path.glob("runs/*/metrics.json")
    assert float(own["srcc"]) == pytest.approx(read_json(metrics)["srcc"])
    assert (own["srcc_paper"], absent["srcc_paper"], across["srcc_paper"]) == ("0.5", "0.625", "")
    assert across["splits"] == "2" and across["plcc"] != own["plcc"]
    assert "no_such_weights" in (tmp_path / "mine.html").read_text()

    train = running.train_and_evaluate

    def only_the_missing(config, *arguments, **options):
        assert "no_such" in config.backbone.name
        return train(config, *arguments, **options)

    monkeypatch.setattr(running, "train_and_evaluate", only_the_missing)
    monkeypatch.setattr(running, "evaluate_scorers", lambda *_: pytest.fail("ran again"))
    assert main([*words, *data, "--shard", "0/2"]) == 1
    assert read_csv(tmp_path / "mine.csv") == table
    (other / "labels_image.csv").write_text("\n".join(rows[:-1]))
    with pytest.raises(pytest.fail.Exception):
        main([*words, *data, "--shard", "0/2"])


def test_rows_vary_and_share_their_runs_and_pretraining(tmp_path, monkeypatch):
    text = """
    config = "graph_iqa:paper"
    pretraining = "first"
    databases = ["demo", "demo -> demo_screen"]
    pretrainings.first = { config = "graph_iqa_pretrain:paper", database = "demo" }
    vary = { epochs = [10, 3], model.use_edges = [true, false] }
    """
    study = read_study(study_file(tmp_path, text))
    cells = plans.plan(study, plans.Setting(tmp_path, {}, "quick", {"splits": 4}))
    assert study.rows[3].name == "epochs=3, model.use_edges=False"
    assert (cells[3].run.config.epochs, cells[3].run.config.model.use_edges) == (3, False)
    for jobs, most in ((3, 6), (8, 2), (16, 1), (20, 1)):
        shares = [
            [
                (run, split)
                for run, (first, count) in shards.items()
                for split in range(first, 4, count)
            ]
            for shards in (running.share(cells, job, jobs) for job in range(jobs))
        ]
        assert max(map(len, shares)) == most
        assert sum(map(len, shares)) == len(set().union(*shares)) == 4 * 4
    plain = read_study(study_file(tmp_path, text.partition("vary")[0]))
    assert (
        plans.plan(plain, plans.Setting(tmp_path, {}, "quick"))[0].run.folder == cells[0].run.folder
    )

    trained = []
    monkeypatch.setattr(running, "open_databases", lambda config: {})
    monkeypatch.setattr(running, "_PAUSE_SECONDS", 0)
    refusals = [BusyError("Another study has it.")]

    def train(config, folder, shard):
        if refusals:
            raise refusals.pop()
        return trained.append(config) or OUTCOME

    monkeypatch.setattr(running, "train_and_evaluate", train)
    assert running.carry_out(cells[:2], plans.Setting(tmp_path, {})) == 0
    first, *others = trained
    assert (first.method, first.preset, first.splits) == ("graph_iqa_pretrain", "quick", 1)
    assert [config.init for config in others] == [str(cells[0].run.pretraining.folder)] * 2


def backbones(name, tmp_path, overrides=(), substitutes=()):
    """Each row's backbone, and that of its pretraining."""
    setting = plans.Setting(tmp_path, {}, "", dict(overrides), dict(substitutes))
    runs = {cell.row.name: cell.run for cell in plans.plan(read_study(name), setting)}
    return {
        row: [each.config.backbone.name for each in (run, run.pretraining) if each]
        for row, run in runs.items()
    }


@pytest.mark.slow
@pytest.mark.parametrize(
    "change",
    [{"overrides": {"backbone.name": "resnet50"}}, {"substitutes": {"resnet50_tv": "resnet50"}}],
)
@pytest.mark.parametrize("name", ["gcn_mapper_ablations", "dcq_main", "graph_iqa_main"])
def test_other_weights_reach_all_that_use_the_old_ones_and_nothing_else(name, change, tmp_path):
    before, after = backbones(name, tmp_path), backbones(name, tmp_path, **change)
    assert json.dumps(after) == json.dumps(before).replace("resnet50_tv", "resnet50")
    assert after != before


@pytest.mark.slow
def test_another_network_replaces_only_a_studys_one_backbone(tmp_path):
    found = backbones("graph_iqa_main", tmp_path, {"backbone.name": "resnet18"})
    assert found == {"GraphIQA": ["resnet18", "resnet18"], "BRISQUE": [""]}
    found = backbones("dcq_ablations", tmp_path, {"backbone.name": "my/vgg.pth"})
    assert found["DCQ"] == ["my/vgg.pth", ""]
    for name, new in (("dcq_main", "resnet18"), ("dcq_ablations", "resnet50")):
        with pytest.raises(UsageError, match=r"--substitute \w+=resnet"):
            backbones(name, tmp_path, {"backbone.name": new})
    with pytest.raises(UsageError, match="Did you mean 'vgg16'"):
        backbones("dcq_main", tmp_path, substitutes={"vgg_16": "resnet18"})


@pytest.mark.slow
def test_an_override_leaves_what_a_row_varies_and_the_table_says_so(tmp_path):
    study, setting = read_study("dcq_ablations"), plans.Setting(tmp_path, {}, "", {"batch_size": 8})
    cells = plans.plan(study, setting)
    sizes = {cell.row.name: cell.run.config.batch_size for cell in cells}
    assert (sizes["Without MSE"], sizes["Batches of 24"]) == (8, 24)
    _, kept, same = plans.remarks(study, setting, cells)
    assert "own batch_size: Batches of 8; Batches of 24" in kept
    assert same.endswith("same run: DCQ; Batches of 8.")


@pytest.mark.slow
def test_the_authors_distortion_network_takes_the_place_of_its_pretraining(tmp_path):
    setting = plans.Setting(tmp_path, {"csiq": ""}, "", {"model.second_stream": "scnn.pkl"})
    cells = [c for c in plans.plan(read_study("dcq_main"), setting) if c.database == "csiq"]
    assert not any(cell.run.config.init or cell.lacking for cell in cells)


@pytest.mark.slow
def test_graph_iqas_rows_change_their_pretraining_and_share_the_usual_one(tmp_path):
    def runs(name):
        return {
            c.row.name: c.run for c in plans.plan(read_study(name), plans.Setting(tmp_path, {}))
        }

    settings, left_out = runs("graph_iqa_settings"), runs("graph_iqa_left_out")
    assert settings["Codes of 32"].pretraining.config.model.code_width == 32
    usual = runs("graph_iqa_main")["GraphIQA"].pretraining
    assert usual.config.protocol.test == usual.config.protocol.validation == 0
    assert settings["350,000 steps"].pretraining.folder == usual.folder
    assert runs("graph_iqa_pretrained")["Without fine-tuning"].folder == usual.folder
    assert left_out["Without fine-tuning"].folder == left_out["GraphIQA"].pretraining.folder


def run_small(text, rated, folder, **keys):
    """The lines of a study's table, and the metrics of its runs."""
    (path := folder / "mine.TOML").write_text('config = "dcq"\n' + text)
    keys = {k: v for k, v in small(rated, max_steps=2, **keys).items() if not k.startswith("data.")}
    words = ["study", str(path), "--workdir", str(folder), "--data", f"folder={rated}"]
    assert main([*words, *flags(keys)]) == 0
    runs = [read_json(file) for file in folder.glob("runs/*/metrics.json")]
    return read_csv(folder / "mine.csv"), runs


@pytest.mark.slow
def test_a_line_may_be_of_one_distortion(rated, tmp_path):
    text = 'databases = ["folder:noise", "folder: jpeg"]'
    (noise, jpeg), (run,) = run_small(
        text, rated, tmp_path, protocol__name="leave_one_distortion_out"
    )
    assert (noise["database"], noise["splits"]) == ("folder: noise", "1")
    (split,) = (split for split in run["splits"] if split["held_out"] == "noise")
    assert float(noise["plcc"]) == pytest.approx(split["plcc"]) != run["plcc"]
    assert jpeg["status"] == "no jpeg was tested" and "blur, noise" in jpeg["note"]


@pytest.mark.slow
def test_a_blind_study_shows_and_pairs_its_validation_figures(rated, tmp_path):
    text = 'databases = ["folder"]\nvary.model.token_weight = [1, 2]'
    lines, runs = run_small(text, rated, tmp_path, protocol__blind=True, splits=2)
    expected = sorted(run["validation"]["plcc"] for run in runs)
    assert sorted(float(line["plcc"]) for line in lines) == pytest.approx(expected)
    assert lines[1]["pairs"] == "2"
    page = (tmp_path / "mine.html").read_text()
    assert "on the validation parts" in page and "Nothing of this study" not in page


def test_stored_outcomes_of_format_1_make_a_table(tmp_path):
    path = study_file(tmp_path, 'config = "dcq"\ndatabases = ["live"]')
    (home := tmp_path / "runs/dcq-live-a02854fc/study").mkdir(parents=True)
    (home / "own.json").write_text(json.dumps(OUTCOME))
    assert main(["study", path, "--workdir", str(tmp_path), "--table-only"]) == 0
    text = (tmp_path / "mine.md").read_text()
    assert "| live | dcq | dcq | 1 | 0.750 |\n" in text and "live: Proxy labels." in text


def test_stored_outcomes_of_format_2_give_a_distortions_figures(tmp_path):
    path = study_file(tmp_path, 'config = "dcq"\ndatabases = ["live: noise"]')
    (home := tmp_path / "runs/dcq-live-a02854fc/study").mkdir(parents=True)
    outcome = read_json(shutil.copy(FIXTURES / "study_outcome_2.json", home / "own.json"))
    assert main(["study", path, "--workdir", str(tmp_path), "--table-only"]) == 0
    (line,), (split,) = read_csv(tmp_path / "mine.csv"), outcome["splits"]
    assert float(line["plcc"]) == split["by_distortion"]["noise"]["plcc"] != split["plcc"]


def test_the_paired_test_is_scipys_on_the_shared_splits():
    first, second = np.random.default_rng(0).uniform(0.7, 0.9, (2, 6))

    def line(name, values, digests):
        about = {"images": 20, "train_images": 80}
        splits = [
            {"srcc": x, "test_digest": d, **about} for x, d in zip(values, digests, strict=True)
        ]
        return Line("a -> b", name, "dcq", "base", {}, splits, "", [])

    lines = [line("base", first, "abcdef"), line("=50% of <b>|$x_$", second, "abcdeX")]
    table = Table("T", lines, ["srcc"], "median", "", [])
    base, found = table.records
    test = stats.ttest_rel(second[:5], first[:5])
    assert (base["pairs"], found["pairs"], found["srcc"]) == (0, 5, np.median(second))
    assert found["p"] == pytest.approx(test.pvalue)
    assert found["gain"] == pytest.approx(np.mean(second[:5] - first[:5]))
    assert found["corrected_p"] == pytest.approx(2 * stats.t.sf(abs(test.statistic) / 1.5, 4))
    assert r"a $\rightarrow$ b & =50\% of $<$b$>$$|$\$x\_\$ &" in study_formats.as_latex(table)
    assert r"| =50% of \<b>\|\$x\_\$ |" in study_formats.as_markdown(table)
    assert ",'=50%" in study_formats.as_csv(table)
    assert "<b>" not in study_formats.as_html(table)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("databases = [", "Cannot read the study"),
        ('database = ["live"]', "Did you mean 'databases'"),
        ('databases = "live"', "databases must be a list"),
        ('databases = ["live"]', "a config"),
        ('databases = ["live -> csik"]\nconfig = "dcq"', "Did you mean 'csiq'"),
        ('databases = ["live"]\nconfig = "dcq"\nvary.epoch = [1]', "Did you mean 'epochs'"),
        ('databases = ["live"]\nconfig = "dcq"\nvary.epochs = 1', "a list of values"),
        ('databases = ["live"]\nconfig = "dcq"\nkeys.data.path = "a"', "sets data.path itself"),
        ('databases = ["live"]\nconfig = "dcq"\nrows.a.paper.srcc = 1', "for each database"),
        ('databases = ["live"]\nconfig = "dcq"\nrows.a.pretraining_keys.seed = 1', "a pretraining"),
        ('databases = ["live"]\nconfig = "dcq"\nrows.a.against = "b"', "row to test against"),
    ],
)
def test_a_wrong_study_stops_before_any_work(text, message, tmp_path, capsys):
    assert main(["study", study_file(tmp_path, text), "--workdir", str(tmp_path / "out")]) == 2
    assert message in capsys.readouterr().err and not (tmp_path / "out").exists()
