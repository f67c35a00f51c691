"""The manual's examples run and hold, its commands parse, and its links lead somewhere."""

import ast
import doctest
import importlib
import re
import shlex
from pathlib import Path

import pytest

import iqa_jax
from iqa_jax import cli
from iqa_jax.databases.database import builders
from iqa_jax.scoring.export import exported
from iqa_jax.scoring.shipped import NAMES
from iqa_jax.weights.catalogue import CATALOGUE
from tests.helpers import BACKBONES, ROOT, picture, small

PAGES = {
    path.relative_to(ROOT).as_posix(): path.read_text(encoding="utf-8")
    for path in [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]
}
FENCED = re.compile(r"^ *```(\w*)\n(.*?)^ *```$", re.M | re.S)
DEFINITIONS = ast.Import | ast.ImportFrom | ast.FunctionDef | ast.ClassDef


def blocks(page, *languages):
    return [code for language, code in FENCED.findall(PAGES[page]) if language in languages]


def prose(text):
    return FENCED.sub("", text)


def commands(page):
    """The words after `iqa-jax` or `train.py`, in each line of the page's shell examples."""
    for line in "\n".join(blocks(page, "bash", "sh")).replace("\\\n", " ").splitlines():
        pattern = r"(?:^|[\s/])(iqa-jax|train\.py) +(.*?)(?= +(?:[|>&#]|2>)|;|$)"
        for program, rest in re.findall(pattern, re.sub(r"^\s*#.*", "", line)):
            rest = re.sub(r"\$\{?\w+\}?", "1", rest)  # a shell's variable
            yield ["train"] * (program == "train.py") + shlex.split(rest)


def anchors(text):
    """As GitHub makes them from headings."""
    headings = re.findall(r"^#+ (.*)", prose(text), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


# `test_tutorials` runs the tutorials.
WITH_PYTHON = [page for page in PAGES if blocks(page, "python") and "tutorials/" not in page]


@pytest.mark.parametrize("page", WITH_PYTHON)
def test_each_python_example_asserts_something(page):
    for code in blocks(page, "python"):
        tree = ast.parse(code)
        only_defines = all(isinstance(statement, DEFINITIONS) for statement in tree.body)
        assert only_defines or any(isinstance(node, ast.Assert) for node in ast.walk(tree)), code


@pytest.mark.slow
@pytest.mark.parametrize("page", WITH_PYTHON)
def test_python_examples_run(page, rated, workdir, tmp_path, monkeypatch):
    """With a tiny model in place of each named one, and tiny data in place of the demo's."""
    load, load_config, load_backbone = iqa_jax.load, iqa_jax.load_config, iqa_jax.load_backbone

    def load_tiny(checkpoint=None, **options):
        return load(workdir if checkpoint in (None, *NAMES) else checkpoint, **options)

    def load_small_config(name, overrides=None):
        return load_config(name, {**(overrides or {}), **small(rated, max_steps=1)})

    def load_tiny_backbone(name):
        """One that the page registers stays itself."""
        return load_backbone(BACKBONES / "resnet" if name in CATALOGUE or "/" in name else name)

    monkeypatch.setattr(iqa_jax, "load", load_tiny)
    monkeypatch.setattr(iqa_jax, "load_config", load_small_config)
    monkeypatch.setattr(iqa_jax, "load_backbone", load_tiny_backbone)
    monkeypatch.setattr(builders()["demo"], "STRENGTHS", {})
    monkeypatch.setenv("TFDS_DATA_DIR", str(tmp_path / "tfds"))
    monkeypatch.chdir(tmp_path)
    Path("photos").mkdir()
    for seed, name in enumerate(["photo.jpg", "photos/a.jpg", "photos/b.png"]):
        picture(seed).save(name)
    names = {"__name__": "__main__"}
    for code in blocks(page, "python"):
        if "import torch" in code:
            pytest.importorskip("torch")
        if "model.onnx" in code:
            Path("model.onnx").write_bytes(exported(load_tiny(), ".onnx", (1, 512, 512)))
        exec(compile(code, page, "exec"), names)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "py")])
def test_examples_that_need_real_data_use_real_names(page):
    """Those are fenced as `py`, and are not run."""
    for code in blocks(page, "py"):
        ast.parse(code)
        for module, name in re.findall(r"(?<![\w.])(iqa_jax|models|losses)\.(\w+)\(", code):
            path = "iqa_jax" if module == "iqa_jax" else f"iqa_jax.{module}"
            assert name in importlib.import_module(path).__all__


@pytest.mark.parametrize("name", ["losses", "metrics", "methods", "databases", "configs"])
def test_the_references_examples_hold(name):
    """`tests/models` runs those of the networks."""
    failed, tried = doctest.testmod(importlib.import_module(f"iqa_jax.{name}"))
    assert tried and not failed


@pytest.mark.parametrize("page", [page for page in PAGES if any(commands(page))])
def test_commands_have_real_flags_configs_keys_and_databases(page, monkeypatch):
    monkeypatch.chdir(ROOT)
    for words in commands(page):
        arguments = cli._parse(words)
        databases = [getattr(arguments, "dataset", None)]
        if arguments.command == "train":
            config = iqa_jax.load_config(arguments.config, arguments.overrides)
            databases = [config[key].name for key in config if re.fullmatch(r"data\d*", key)]
        assert {name.split("/")[0] for name in filter(None, databases)} <= set(builders()), words


@pytest.mark.parametrize("page", PAGES)
def test_commands_named_in_the_text_exist(page):
    assert set(re.findall(r"`iqa-jax\s+([a-z]+)", prose(PAGES[page]))) <= set(cli._commands())


@pytest.mark.parametrize("page", PAGES)
def test_relative_links_resolve(page):
    for link in re.findall(r"\]\((?!\w+:)([^)\s]+)\)", prose(PAGES[page])):
        name, _, anchor = link.partition("#")
        target = (ROOT / page).parent / name if name else ROOT / page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target.read_text(encoding="utf-8")), link
