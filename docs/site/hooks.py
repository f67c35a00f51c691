"""MkDocs hooks that add the pages in the repository's root, and the reference, to the site."""

import logging
import re
import tempfile
from pathlib import Path

import griffe
import public
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.plugins import event_priority
from mkdocs.structure.files import File, Files

log = logging.getLogger("mkdocs.hooks")  # a warning fails the build

_FROM_ROOT = {
    "README.md": "index.md",
    "CHANGELOG.md": "changelog.md",
    "CONTRIBUTING.md": "contributing.md",
    "CITATION.cff": "CITATION.cff",
    "LICENSE": "license.txt",
}
_source = tempfile.TemporaryDirectory()
_reference: dict[str, str] = {}


@event_priority(100)  # before mkdocstrings reads its options
def on_config(config: MkDocsConfig) -> None:
    public.lay_out(folder := Path(tempfile.mkdtemp(dir=_source.name)))
    config.plugins["mkdocstrings"].config.handlers["python"]["paths"] = [str(folder)]
    modules = public.read(folder)
    for name in public.MODULES:
        for fault in public.faults(modules[name], name):
            log.warning(fault)
    config.nav.insert(-1, {"Reference": [_add_module(modules[name]) for name in public.MODULES]})


def on_files(files: Files, config: MkDocsConfig) -> None:
    for name, page in _FROM_ROOT.items():
        text = (public.ROOT / name).read_text(encoding="utf-8")
        files.append(File.generated(config, page, content=_relinked(text)))
    for page, text in _reference.items():
        files.append(File.generated(config, page, content=text))


def on_page_markdown(markdown: str, **_: object) -> str:
    for name, page in _FROM_ROOT.items():
        markdown = markdown.replace(f"../{name})", f"{page})")
    return markdown


def _relinked(text: str) -> str:
    """With links as seen from docs/."""

    def moved(link: re.Match[str]) -> str:
        return f"]({_FROM_ROOT.get(link[1], link[1].removeprefix('docs/'))}"

    return re.sub(r"\]\(([^)#]+)", moved, text)


def _add_module(module: griffe.Module) -> dict[str, object]:
    """Writes its pages, and returns their part of the navigation. Each network has its own page."""
    home = f"reference/{module.path}"
    members = dict(sorted(public.exported(module).items(), key=lambda item: item[0].lower()))
    rows = [
        f"| [`{member.name}`][{path}] | {_summary(member)} |" for path, member in members.items()
    ]
    overview = _entry(module.path, heading_level=1, members=False, show_root_full_path=True)
    overview += "\n".join(["| Name | Summary |", "|---|---|", *rows, "", ""])
    if module.name != "models":
        entries = (_entry(path, heading_level=2) for path in members)
        _reference[f"{home}.md"] = overview + "".join(entries)
        return {module.path: f"{home}.md"}
    _reference[f"{home}/index.md"] = overview
    pages = []
    for path, member in members.items():
        _reference[page := f"{home}/{member.name}.md"] = _entry(path, heading_level=1)
        pages.append({member.name: page})
    return {module.path: [f"{home}/index.md", *pages]}


def _summary(thing: griffe.Object) -> str:
    return " ".join(thing.docstring.value.split("\n\n")[0].split()) if thing.docstring else ""


def _entry(path: str, **options: object) -> str:
    return f"::: {path}\n    options: {options}\n\n"
