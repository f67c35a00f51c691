"""One file of scores, written so that no mistake costs finished rows or mixes two scales.

Rows go straight into an output that is new. If there is one already, they go into a numbered draft
beside it, which takes its place when the run has succeeded. A Parquet file cannot grow, so it
always has a draft, in JSON Lines. A hidden record says what made each of these files.
"""

import contextlib
import itertools
import json
import os
import re
import shutil
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import IO, Any

from iqa_jax.errors import UsageError, UserError
from iqa_jax.runtime import log, write_atomically
from iqa_jax.scoring.identity import Settings
from iqa_jax.scoring.rows import Layout, Row, write_header, write_row
from iqa_jax.scoring.saved_rows import saved_rows, spellings

FORMAT = 1  # of the record
STYLES = ("csv", "jsonl", "parquet")


class Output:
    def __init__(self, path: Path):
        self.name, self.style = str(path), path.suffix.lower()[1:]
        if self.style not in STYLES:
            raise UsageError(
                f"--output must end in .csv, .jsonl or .parquet, or in / for a folder; "
                f"not '{path.name}'."
            )
        if self.style == "parquet":
            from iqa_jax.scoring import tables  # noqa: F401  # if it is missing, say so first
        self.path = path.resolve() if path.is_symlink() else path
        self._record = self._hidden("json")
        self._target: Path | None = None  # where this run's rows go
        self._columns: tuple[str, ...] = ()

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """The system frees the lock when its process ends, however that happens."""
        import filelock

        if self.path.exists() and not os.access(self.path, os.W_OK):
            raise UsageError(f"Cannot write the file {self.name}. Choose another.")
        with contextlib.ExitStack() as stack:
            try:
                stack.enter_context(filelock.FileLock(self._hidden("lock"), timeout=0))
            except filelock.Timeout:
                raise UserError(
                    f"Another `iqa-jax score` is writing {self.name}. Wait for it to end, or pass "
                    "another --output. Each --shard needs a file of its own."
                ) from None
            yield

    def files(self) -> list[Path]:
        """The output and its drafts, the oldest first, as far as they hold anything."""
        pattern = re.escape(self.path.name) + r"\.partial-\d+"
        drafts = [path for path in self.path.parent.iterdir() if re.fullmatch(pattern, path.name)]
        drafts.sort(key=lambda path: int(path.name.rpartition("-")[2]))
        return [path for path in (self.path, *drafts) if path.is_file() and path.stat().st_size]

    def rows(self, file: Path, layout: Layout | None = None) -> Iterator[Row]:
        """The finished rows of one of `files`."""
        return saved_rows(file, self.style if file == self.path else self._draft_style, layout)

    def recorded(self, file: Path, scores: Mapping[str, float | None]) -> Settings | None:
        """What made the file that has these `scores`, by path.

        None without a record, and if its first score shows that the record is of another file.
        """
        if entry := self._entries().get(file.name):
            found = next((scores[p] for p in spellings(entry["path"]) if p in scores), None)
            if found is not None and abs(found - entry["mos"]) <= 0.005:  # a spreadsheet may round
                return entry["settings"]
        return None

    def carry_on(self, file: Path, layout: Layout, rows: Iterable[Row]) -> None:
        """Writes `rows`, which are those of `file`, in our own form, so that more can follow."""
        self._target = self._new_draft() if (file, self.style) == (self.path, "parquet") else file
        rows = iter(rows)
        first = list(itertools.islice(rows, 1))
        self._columns = tuple(first[0]) if first else layout.columns
        with self._replacing(self._target, "w") as copy:
            write_header(copy, self._draft_style, self._columns)
            for row in itertools.chain(first, rows):
                write_row(copy, self._draft_style, self._columns, row)

    @contextlib.contextmanager
    def writing(self, layout: Layout, settings: Settings) -> Iterator[Callable[[Row], None]]:
        """Yields the function that writes a row. Call `finish` after the block."""
        new = self._target is None
        if self._target is None:
            self._columns, earlier = layout.columns, self.files()
            self._target = self._new_draft() if earlier or self.style == "parquet" else self.path
            if earlier:
                log.info("%s stays as it is until this run has succeeded.", earlier[-1])
        target = self._target
        scored = None if new else next(_scored(self.rows(target)), None)
        self._note(target, settings, scored)
        try:
            with _open(target, "w" if new else "a") as file:

                def write(row: Row) -> None:
                    nonlocal scored
                    write_row(file, self._draft_style, self._columns, row)
                    file.flush()
                    if not scored and row["mos"] is not None:
                        self._note(target, settings, scored := row)

                if new:
                    write_header(file, self._draft_style, self._columns)
                yield write
        except BaseException:
            if not scored and target != self.path:  # or --resume would prefer it to better ones
                target.unlink(missing_ok=True)
            raise

    def finish(self, layout: Layout, settings: Settings, mistake: str | None) -> None:
        """Puts the draft in the output's place, unless after a `mistake` that would lose rows."""
        target = self._target
        assert target
        if target == self.path:
            return
        others = [file for file in self.files() if file != target]
        if mistake and self._would_lose(target, others):
            fate = f"This run's rows are in {target}: put that right, and add --resume."
            if not any(_scored(self.rows(target))):
                target.unlink()
                fate = "Put that right, or pass another --output."
            raise UserError(f"{mistake}. So {others[-1]} was left as it is. {fate}")
        first = next(_scored(self.rows(target)), None)
        self._note(self.path, settings, None)
        if self.style == "parquet":
            from iqa_jax.scoring import tables

            with self._replacing(self.path, "wb") as file:
                note = {"format": FORMAT, "settings": settings}
                tables.write(file, layout.columns, self.rows(target), note)
        else:
            _move(target, self.path)
        for draft in {target, *others} - {self.path}:
            draft.unlink(missing_ok=True)
        self._note(self.path, settings, first)

    @property
    def _draft_style(self) -> str:
        return "jsonl" if self.style == "parquet" else self.style

    def _hidden(self, suffix: str) -> Path:
        return self.path.with_name(f".{self.path.name}.{suffix}")

    def _new_draft(self) -> Path:
        numbers = [int(file.name.rpartition("-")[2]) for file in self.files() if file != self.path]
        return self.path.with_name(f"{self.path.name}.partial-{max(numbers, default=0) + 1}")

    def _would_lose(self, target: Path, others: list[Path]) -> bool:
        paths = {row["path"] for row in _scored(self.rows(target))}
        try:
            return any(r["path"] not in paths for file in others for r in _scored(self.rows(file)))
        except UserError:  # who knows what it holds
            return True

    @contextlib.contextmanager
    def _replacing(self, path: Path, mode: str) -> Iterator[IO[Any]]:
        copy = self._hidden("copy")
        try:
            with _open(copy, mode) as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            _move(copy, path)
        finally:
            copy.unlink(missing_ok=True)

    def _entries(self) -> dict[str, Any]:
        try:
            record = json.loads(self._record.read_bytes())
            if record["format"] > FORMAT:
                raise UsageError(f"{self._record} is from a newer iqa_jax. Upgrade iqa_jax.")
            entries = record["files"].items()
            return {n: {k: e[k] for k in ("settings", "path", "mos")} for n, e in entries}
        except UserError:
            raise
        except (FileNotFoundError, ValueError, LookupError, TypeError, AttributeError):
            return {}  # without a record, rows are scored again to tell

    def _note(self, file: Path, settings: Settings, first: Row | None) -> None:
        entries = self._entries().items()
        files = {n: e for n, e in entries if n != file.name and file.with_name(n).exists()}
        if first:
            files[file.name] = {"settings": settings, "path": first["path"], "mos": first["mos"]}
        write_atomically(self._record, json.dumps({"format": FORMAT, "files": files}, indent=1))


def _scored(rows: Iterable[Row]) -> Iterator[Row]:
    return (row for row in rows if row["mos"] is not None)


def _open(path: Path, mode: str) -> IO[Any]:
    if "b" in mode:
        return path.open(mode)
    return path.open(mode, encoding="utf-8", errors="surrogateescape", newline="")


def _move(source: Path, destination: Path) -> None:
    with contextlib.suppress(OSError):
        shutil.copymode(destination, source)
    source.replace(destination)
