"""`iqa-jax datasets`: what is supported, where to get it, and what is prepared."""

import json
from pathlib import Path

from iqa_jax.databases.database import builders, find_builder
from iqa_jax.errors import UserError
from iqa_jax.runtime import cache_dir


def _prepared(name: str) -> list[Path]:
    """In the folders of versions: TFDS keeps another file of this name beside the variants."""
    found = cache_dir("datasets").glob(f"*/{name}/**/[0-9]*/metadata.json")
    return sorted(path for path in found if "incomplete" not in path.parent.name)


def overview() -> str:
    lines = [f"{'name':16}{'download':10}{'prepared':10}content"]
    for name in builders():
        try:
            builder = find_builder(name)
        except UserError as error:  # one broken package must not hide the others
            lines.append(f"{name:15} {error}")
            continue
        download = "open" if builder.URLS else "by hand" if builder.CITATION else "-"
        lines.append(
            f"{name:15} {download:10}{'yes' if _prepared(name) else '-':10}{builder.SUMMARY}"
        )
    return "\n".join([*lines, "", "`iqa-jax datasets NAME` says where to get one."])


def describe(name: str) -> str:
    name = name.partition("/")[0]
    builder = find_builder(name)
    lines = [builder.SUMMARY, builder.PROXY, builder.how_to_get()]
    lines += [f"Cite: {builder.CITATION}"] * bool(builder.CITATION)
    lines += [f"Variant {name}/{c.name}: {c.description}" for c in builder.BUILDER_CONFIGS]
    for path in _prepared(name):
        metadata = json.loads(path.read_text())
        source = metadata["options"].get("path", "its default source")
        lines.append(f"Prepared: {len(metadata['images'])} images from {source}, in {path.parent}")
    return "\n".join(filter(None, lines))
