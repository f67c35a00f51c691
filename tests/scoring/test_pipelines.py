"""A scorer in other people's pipelines: pickled, forked, and with intervals."""

import importlib.util
import json
import os
import pickle
import re
import shutil
import subprocess
import sys

import pytest
from flax import nnx

import iqa_jax
from iqa_jax.cli import main
from iqa_jax.scoring import opening
from tests.helpers import ROOT, encode, picture, read_csv


@pytest.mark.slow
def test_a_pickle_is_small_and_opens_its_model_once(workdir, tmp_path, monkeypatch):
    monkeypatch.chdir(workdir.parent)
    scorer = iqa_jax.load(workdir.name, viewing_size=40)
    content, built, restore = pickle.dumps(scorer), [], opening.restore
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(opening, "restore", lambda *given: built.append(1) or restore(*given))
    copy = pickle.loads(content)
    assert len(content) < 1000 and (copy.scale, copy.card, built) == ((0, 100), scorer.card, [])
    assert (
        copy.score(picture()) == pickle.loads(content).score(picture()) == scorer.score(picture())
    )
    assert built == [1]


def test_a_pickle_refuses_another_model_in_its_place(workdir, tmp_path):
    shutil.copytree(workdir / "split_0", tmp_path / "model")
    content = pickle.dumps(iqa_jax.load(tmp_path / "model"))
    shutil.rmtree(tmp_path / "model")
    copy = pickle.loads(content)  # which must not raise: a pool would hang
    shutil.copytree(workdir / "split_1", tmp_path / "model")
    with pytest.raises(iqa_jax.UserError, match="now holds the model gcn_mapper-"):
        copy.score(picture())


def test_a_scorer_of_ones_own_model_takes_its_weights_along(workdir):
    loaded = iqa_jax.load(workdir)
    scorer = iqa_jax.Scorer.from_model(nnx.clone(loaded.model), loaded.preprocessing, scale=(1, 5))
    assert pickle.loads(pickle.dumps(scorer)).score(picture()) == scorer.score(picture())


@pytest.mark.slow
def test_an_interval(workdir, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("iqa_jax.scoring.scorer.half_width", lambda card, level: 100 * level)
    picture().save("a.png")
    (plain,) = iqa_jax.load(workdir).score("a.png")
    (near,) = pickle.loads(pickle.dumps(iqa_jax.load(workdir, interval=0.05))).score("a.png")
    (wide,) = iqa_jax.load(workdir, interval=0.99).score("a.png")
    assert (plain.low, plain.high, wide.low, wide.high) == (None, None, 0, 100)
    assert (near.low, near.high) == pytest.approx((plain.mos - 5, plain.mos + 5))
    words = ["score", "a.png", "b.png", "--checkpoint", str(workdir), "--output", "a.csv"]
    assert main([*words, "--interval", "0.05", "--details"]) == 1
    good, bad = read_csv("a.csv")
    assert list(good)[-3:] == ["model", "low", "high"] and bad["low"] == ""
    assert float(good["high"]) == pytest.approx(near.high)
    assert main([*words, "--interval", "0.1", "--details", "--resume"]) == 2
    assert "with --interval 0.05, but this run is with --interval 0.1" in capsys.readouterr().err


def test_a_model_without_errors_enough_says_how_to_get_them(workdir):
    with pytest.raises(iqa_jax.UserError, match="kfold"):
        iqa_jax.load(workdir, interval=0.999)


# In a process of its own, where JAX has not started; and outside the checkout, whose datasets/
# would hide Hugging Face's.
PIPELINES = """
import json, multiprocessing, shutil, sys
import iqa_jax

def tried(name, work):
    try:
        print(json.dumps([name, work()]), flush=True)
    except Exception as error:
        print(json.dumps([name, str(error)]), flush=True)

def pool():
    with multiprocessing.get_context("fork").Pool(1) as workers:
        return [score.mos for (score,) in workers.map(scorer.score, paths)]

def loader():
    class Scored:
        def __len__(self): return len(paths)
        def __getitem__(self, index): return scorer.score(paths[index])[0].mos
    from torch.utils.data import DataLoader
    return list(DataLoader(Scored(), None, num_workers=1, multiprocessing_context="fork"))

def recipe():
    import datasets
    rows = datasets.Dataset.from_dict({"image": paths}).cast_column("image", datasets.Image())
    rows.to_parquet("data/train.parquet")
    datasets.disable_caching()
    iqa_jax.load = lambda name: scorer
    exec(open("recipe.py").read(), globals())
    return list(scored["mos"])

def traced():
    import jax, numpy, PIL.Image
    shutil.rmtree("model")  # as a temporary folder would be
    return [float(jax.jit(scorer.apply)(numpy.asarray(PIL.Image.open(p)))) for p in paths]

paths = ["0.png", "1.png"]
tried("wrong name", lambda: iqa_jax.load("fastt"))
scorer = iqa_jax.load("model")
works = [pool, recipe] + [loader] * ("torch" in sys.argv)
for work in works:
    tried(work.__name__, work)
tried("traced", traced)
tried("here", lambda: [score.mos for score in scorer.score(paths)])
for work in works:
    tried("late " + work.__name__, work)
"""


@pytest.mark.slow
def test_forked_workers_score_or_fail_at_once(workdir, tmp_path):
    shutil.copytree(workdir, tmp_path / "model")
    for seed in (0, 1):
        picture(seed).save(tmp_path / f"{seed}.png")
    (recipe,) = re.findall(
        r"```py\n(import datasets.*?)```", (ROOT / "docs/filtering.md").read_text(), re.S
    )
    (tmp_path / "recipe.py").write_text(recipe)
    torch = ["torch"] * bool(importlib.util.find_spec("torch"))
    done = subprocess.run(
        [sys.executable, "-c", PIPELINES, *torch],
        cwd=tmp_path,
        env=os.environ | {"HF_HUB_OFFLINE": "1", "HF_HOME": str(tmp_path / "hf")},
        capture_output=True,
        timeout=400,
    )
    found = dict(map(json.loads, done.stdout.splitlines()))
    assert "There is no checkpoint in fastt" in found["wrong name"], done.stderr.decode()
    expected = [s.mos for s in iqa_jax.load(workdir).score([encode(picture(n)) for n in (0, 1)])]
    for name in ("traced", "here"):
        assert found[name] == pytest.approx(expected, abs=0.1)
    for name in ("pool", "recipe", *["loader"] * bool(torch)):
        assert found[name] == pytest.approx(expected, abs=1e-4), done.stderr.decode()
        assert "forked after JAX had started" in found[f"late {name}"]
