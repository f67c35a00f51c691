"""Installed outside the checkout. The dependencies are borrowed from the tests' environment."""

import os
import shutil
import subprocess
import sys

import pytest

from tests.helpers import ROOT, flags, read_json, small


def run(*words, **options):
    result = subprocess.run(list(map(str, words)), capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stderr
    return result.stdout


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["wheel", "git"])
def test_train_from_an_installed_package(kind, rated, tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    ignored = shutil.ignore_patterns(".*", "build", "data", "runs", "site", "*.egg-info")
    shutil.copytree(ROOT, source, ignore=ignored)
    pip, offline = (
        [sys.executable, "-m", "pip"],
        ["--no-deps", "--no-build-isolation", "--no-index"],
    )
    if kind == "wheel":
        run(*pip, "wheel", *offline, "--wheel-dir", tmp_path, source)
        (package,) = tmp_path.glob("*.whl")
    else:
        git = ["git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@localhost"]
        for command in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "All"]):
            run(*git, *command)
        package = f"git+{source.as_uri()}"
    run(*pip, "install", *offline, "--target", site, package)
    assert {path.name for path in site.iterdir() if path.suffix == ""} == {"bin", "iqa_jax"}
    modules = [path.relative_to(ROOT) for path in (ROOT / "iqa_jax").rglob("*.py")]
    shipped = [path.relative_to(ROOT) for path in (ROOT / "iqa_jax/scoring/shipped").rglob("*")]
    assert shipped and all((site / path).exists() for path in modules + shipped)
    outside = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}}
    if kind == "wheel":  # once, compile as a user's XLA does
        del outside["env"]["XLA_FLAGS"]
    where = "import iqa_jax.configs as c; print(c.__file__)"
    assert run(sys.executable, "-c", where, **outside).startswith(str(site))
    words = ["train", "--config", "gcn_mapper", "--workdir", "run", *flags(small(rated, epochs=2))]
    run(site / "bin/iqa-jax", *words, **outside)
    assert read_json(tmp_path / "run/metrics.json")["srcc"] > 0
