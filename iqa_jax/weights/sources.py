"""Where weights are: at a path, in a folder filled beforehand, on the hub, or at torchvision's."""

import difflib
import hashlib
import os
import re
import shutil
import time
from pathlib import Path
from typing import NamedTuple

from iqa_jax.download import download
from iqa_jax.errors import UsageError, UserError
from iqa_jax.runtime import cache_dir, file_identity, log, remembered, write_atomically
from iqa_jax.weights.catalogue import CATALOGUE
from iqa_jax.weights.registered import BACKBONES

FOLDER_VARIABLE = "IQA_JAX_WEIGHTS"
CONFIG, PREPROCESSOR = "config.json", "preprocessor_config.json"
_WEIGHTS = ("model.safetensors", "pytorch_model.bin")
_SUFFIXES = (".safetensors", ".pth", ".pt", ".bin", ".ckpt")
_REVISION = "revision.txt"  # in a filled folder; written last
_CLOCK_SECONDS = 3  # within this, a file system may give two writes the same time
_PINNED = {entry.repository: entry.revision for entry in CATALOGUE.values()}
_LARGE = {
    CATALOGUE["siglip_base"].repository: "813 MB. The model `fast` needs only 88 MB, and is "
    "nearly as good: stop now, and pass --checkpoint fast or load('fast')."
}


class Source(NamedTuple):
    path: Path  # of the weights, with any files about them beside it
    hub: str = ""  # a name under which exactly these can be had again


def members(name: str) -> list[str]:
    """Several names joined by `+` work side by side."""
    return [name] if Path(name).expanduser().exists() else name.split("+")


def locate(name: str, preprocessor: bool = True) -> Source:
    """Downloads what is not at hand; with `preprocessor`, also that file where it may matter."""
    if name in CATALOGUE:
        repository, revision, _ = CATALOGUE[name]
        if "://" in repository:
            return Source(_from_address(repository), name)
        return _from_folder(repository, revision) or _from_hub(repository, revision, False)
    path = Path(name).expanduser()
    if path.exists():
        if not (file := _weights_in(path) if path.is_dir() else path):
            raise UserError(
                f"{path} holds no {_WEIGHTS[0]}. Set backbone.name to the weights file."
            )
        return Source(file)
    on_hub = re.fullmatch(r"(\w[\w.-]*/[\w.-]+)(?:@([\w.-]+))?", name)
    if not on_hub or path.suffix in _SUFFIXES:
        raise UsageError(
            f"backbone.name '{name}' is not an existing path, a hub name (owner/name), or one of "
            f"{', '.join(CATALOGUE)}. {BACKBONES.advice(name) * name.isidentifier()}".strip()
        )
    if not on_hub[2] and name not in _PINNED and path.parent.is_dir() and not _at_hand(name):
        near = difflib.get_close_matches(name, map(str, path.parent.iterdir()), n=1)
        raise UsageError(
            f"The folder {path.parent} has no {path.name}. "
            + (f"Did you mean '{near[0]}'? " if near else "")
            + f"For the hub's model of that name, write {name}@main."
        )
    repository, revision = on_hub[1], on_hub[2] or _PINNED.get(on_hub[1], "main")
    preprocessor &= repository not in _PINNED
    return _from_folder(repository, revision) or _from_hub(repository, revision, preprocessor)


def copy_to(folder: Path, name: str) -> Path:
    """Makes `folder` serve a backbone through the environment variable. Returns its weights."""
    path, hub = locate(name)
    repository, _, commit = hub.partition("@")
    if not hub:
        raise UsageError(f"{name} is on this machine already, at {path}. Copy it from there.")
    if not commit:
        return _copy(path, folder)
    home = folder / _home(repository)
    if path.parent.resolve() != home.resolve():
        if _revision(home) not in ("", commit):  # some other model depends on that one
            home = folder / _home(hub)
        for file in (path, *(path.with_name(about) for about in (CONFIG, PREPROCESSOR))):
            if file.exists():
                _copy(file, home)
        write_atomically(home / _REVISION, f"{commit}\n")
    return home / path.name


def remedy(source: Source) -> str:
    """What to do if weights that we fetched turn out to be damaged. Empty for the user's own."""
    if not source.hub:
        return ""
    if (folder := weights_folder()) and source.path.is_relative_to(folder):
        return (
            "If this copy is damaged, delete it, and run "
            f"`iqa-jax fetch {folder} --backbone {source.hub}` on a machine with a network. "
        )
    # The hub's cache holds a link to the content, and would link to the same content again.
    return f"If the download is damaged, delete {source.path.resolve()}, and run this again. "


def known_sha256(path: Path) -> str:
    """Reads the file only if it has changed since the last time."""
    if time.time() - path.stat().st_ctime < _CLOCK_SECONDS:
        return sha256(path)
    return remembered(file_identity(path), lambda: sha256(path))


def sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _copy(file: Path, folder: Path) -> Path:
    """Whole or not at all. A copy that was damaged is replaced."""
    target, partial = folder / file.name, folder / f".{file.name}.partial"
    if not (target.exists() and sha256(target) == sha256(file)):
        folder.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(file, partial)
        partial.replace(target)
    return target


def weights_folder() -> Path | None:
    """The folder that `iqa-jax fetch` filled, if the environment names one."""
    if not (value := os.environ.get(FOLDER_VARIABLE)):
        return None
    if not (folder := Path(value).expanduser()).is_dir():
        raise UserError(
            f"{FOLDER_VARIABLE} is {folder}, which is not a folder. Correct it, or fill that "
            "folder with `iqa-jax fetch`."
        )
    return folder


def _at_hand(repository: str) -> bool:
    """Whether it has been fetched before, which shows that it is a hub name."""
    from huggingface_hub import try_to_load_from_cache

    cached = (try_to_load_from_cache(repository, name) for name in _WEIGHTS)
    return bool(_from_folder(repository, "main")) or any(isinstance(x, str) for x in cached)


def _home(repository: str) -> str:
    return repository.replace("/", "--")


def _weights_in(folder: Path) -> Path | None:
    return next((folder / name for name in _WEIGHTS if (folder / name).exists()), None)


def _revision(home: Path) -> str:
    return (home / _REVISION).read_text().strip() if (home / _REVISION).exists() else ""


def _from_folder(repository: str, revision: str) -> Source | None:
    """Weights that were put there by hand have no known commit, so checkpoints will hold them."""
    if not (folder := weights_folder()):
        return None
    for name in (f"{repository}@{revision}", repository):
        home = folder / _home(name)
        weights, commit = _weights_in(home), _revision(home)
        if weights and (revision in ("main", commit) or not commit):
            return Source(weights, commit and f"{repository}@{commit}")
    return None


def _from_hub(repository: str, revision: str, preprocessor: bool) -> Source:
    """A commit that is already in the hub's cache needs no network."""
    from huggingface_hub import hf_hub_download, try_to_load_from_cache
    from huggingface_hub.errors import RemoteEntryNotFoundError

    def get(name: str) -> Path | None:
        """None if the repository has no such file."""
        cached = try_to_load_from_cache(repository, name, revision=revision)
        if revision != "main" and cached and not isinstance(cached, str):  # known to be absent
            return None
        if isinstance(cached, str) and Path(cached).parent.name == revision:  # a commit
            return Path(cached)
        if not cached and name == _WEIGHTS[0] and repository in _LARGE:
            log.warning("Downloading %s, once: %s", repository, _LARGE[repository])
        try:
            return Path(hf_hub_download(repository, name, revision=revision))
        except RemoteEntryNotFoundError:
            return None

    try:
        config = get(CONFIG)
        path = next(filter(None, map(get, _WEIGHTS)), None)
        if preprocessor and config and "pretrained_cfg" not in config.read_text():  # not timm's
            get(PREPROCESSOR)
    except Exception as error:  # the hub's errors share no base class
        raise UserError(
            f"Could not fetch {repository} from huggingface.co ({type(error).__name__}), and there "
            "is no local folder of that name. Check the name and the connection. "
            f"{_offline(f'{repository}@{revision}')} Or put its "
            f"{_WEIGHTS[0]} and {CONFIG} in a folder and train with --config.backbone.name=FOLDER."
        ) from error
    if not path:
        raise UserError(f"{repository} has no {' or '.join(_WEIGHTS)}. Choose another backbone.")
    return Source(path, f"{repository}@{path.parent.name}")


def _from_address(url: str) -> Path:
    """Torchvision's file names end in the start of their SHA-256."""
    name, folder = url.rpartition("/")[2], weights_folder()
    try:
        path = folder / name if folder and (folder / name).exists() else None
        path = path or download(url, cache_dir("weights"))
    except UserError as error:
        short = next(short for short, entry in CATALOGUE.items() if entry.repository == url)
        raise UserError(f"{error} {_offline(short)}") from error
    if not known_sha256(path).startswith(path.stem.rpartition("-")[2]):
        raise UserError(f"{path} does not match its checksum. Delete it, and fetch it again.")
    return path


def _offline(name: str) -> str:
    return (
        f"To work offline, run `iqa-jax fetch DIR --backbone {name}` on a machine with a network, "
        f"copy DIR here, and set {FOLDER_VARIABLE}=DIR."
    )
