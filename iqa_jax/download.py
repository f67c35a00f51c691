"""Fetch an open file into the cache, whole or not at all."""

import http.client
import urllib.request
from pathlib import Path
from urllib.parse import urlsplit

import filelock

from iqa_jax.errors import UserError
from iqa_jax.runtime import log, progress


def download(url: str, folder: Path) -> Path:
    """Does nothing if the file is there. An interrupted download carries on where it stopped."""
    target = folder / Path(urlsplit(url).path).name
    partial = folder / f".{target.name}.partial"
    with filelock.FileLock(folder / ".lock"):
        if not target.exists():
            log.info("Downloading %s", url)
            try:
                _fetch(url, partial)
            except (OSError, http.client.HTTPException) as error:
                if getattr(error, "code", 0) == http.HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
                    partial.unlink()
                raise UserError(
                    f"Could not download {url} ({error}). Try again, or put it in {folder}."
                ) from error
            partial.replace(target)
    return target


def _fetch(url: str, partial: Path) -> None:
    have = partial.stat().st_size if partial.exists() else 0
    request = urllib.request.Request(url, headers={"Range": f"bytes={have}-"} if have else {})
    with urllib.request.urlopen(request, timeout=60) as response:
        if response.headers.get_content_type() == "text/html":
            raise OSError("the server sent a web page")
        resumed = response.status == http.HTTPStatus.PARTIAL_CONTENT
        with (
            partial.open("ab" if resumed else "wb") as file,
            progress(None, "Download", total=response.length, unit="B", unit_scale=True) as bar,
        ):
            while block := response.read(2**20):
                bar.update(file.write(block))
        if response.length:
            raise OSError("the connection closed early")
