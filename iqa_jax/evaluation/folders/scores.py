"""Every metric for every image of several folders, from one decoding of each."""

import contextlib
import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

from iqa_jax.errors import UserError, listed
from iqa_jax.evaluation.folders.measures import SMALLEST, Convention, Measure
from iqa_jax.evaluation.folders.pairing import Folder, pair
from iqa_jax.images.decoding import ImageError, decoded, explained
from iqa_jax.images.limits import MAX_MEMBER_BYTES
from iqa_jax.runtime import in_threads, log, progress

_BATCH = 4  # groups whose views are held at once, and go through a model together


class Item(NamedTuple):
    """One image."""

    folder: Folder
    name: str

    @property
    def path(self) -> str:
        return self.folder.where(self.name)

    @contextlib.contextmanager
    def decoded(self) -> Iterator[Image.Image]:
        with contextlib.ExitStack() as stack:
            try:
                if (file := self.folder.files[self.name]).size > MAX_MEMBER_BYTES:
                    raise ImageError("too large when unpacked; extract it first")
                with explained():
                    image = stack.enter_context(decoded(file.read(), strict=True))
            except ImageError as error:
                raise ImageError(f"{self.path}: {error}") from error
            yield image


class Group(NamedTuple):
    """The versions of one image, by the number of their folder. Unpaired, there is only one."""

    versions: dict[int, Item]
    reference: Item | None = None


def make_groups(
    folders: Sequence[Folder], reference: Folder | None, paired: bool
) -> tuple[list[Group], list[str]]:
    """Also gives the paths of the images that have no partner."""
    if not paired:
        items = [(at, Item(f, name)) for at, f in enumerate(folders) for name in f.files]
        return [Group({at: item}) for at, item in items], []
    names, alone = pair([*folders, reference] if reference else folders)
    if alone:
        paths = listed(alone, 20)
        log.warning("These images lack a partner in some folder, and are left out:\n%s", paths)
    return [
        Group(dict(enumerate(map(Item, folders, own))), reference and Item(reference, own[-1]))
        for own in names
    ], alone


@dataclasses.dataclass
class Scores:
    groups: list[Group]  # those that could be read
    values: list[np.ndarray]  # for each folder, of the shape (images, measures)
    unreadable: list[str]
    warnings: list[str]


class _Prepared(NamedTuple):
    group: Group
    work: list[list[Any]]  # for each version, what each measure has prepared
    side: int  # the longest of the versions' shorter sides


def score_groups(
    groups: Sequence[Group], folders: int, measures: Sequence[Measure], convention: Convention
) -> Scores:
    """A group with an image that cannot be read is left out whole, so that the pairs stay."""
    scores = Scores([], [], [], [])
    rows: list[list[tuple[float, ...]]] = [[] for _ in range(folders)]

    def prepare(group: Group) -> _Prepared | str:
        try:
            return _prepare(group, measures, convention)
        except ImageError as error:
            return str(error)

    results = iter(progress(in_threads(prepare, groups), "Scoring", total=len(groups)))
    while results_now := list(itertools.islice(results, _BATCH)):
        scores.unreadable += [result for result in results_now if isinstance(result, str)]
        batch = [result for result in results_now if not isinstance(result, str)]
        scores.groups += [prepared.group for prepared in batch]
        work = [version for prepared in batch for version in prepared.work]
        columns = [m.finish([version[at] for version in work]) for at, m in enumerate(measures)]
        homes = [home for prepared in batch for home in prepared.group.versions]
        for home, row in zip(homes, zip(*columns, strict=True), strict=True):
            rows[home].append(row)
        side = max((prepared.side for prepared in batch), default=0)
        for warning in (measure.shrinking(side) for measure in measures):
            if warning and warning not in scores.warnings:  # now, while it is cheap to stop
                log.warning("Warning: %s", warning)
                scores.warnings.append(warning)
    problems = listed(scores.unreadable, 20)
    if not all(rows):
        raise UserError(f"Nothing is left to compare. Replace these images:\n{problems}")
    if problems:
        log.warning(
            "These images cannot be read, and are left out with any partners:\n%s", problems
        )
    scores.values = list(map(np.array, rows))
    return scores


def _prepare(group: Group, measures: Sequence[Measure], convention: Convention) -> _Prepared:
    smallest = max((SMALLEST[m.name] for m in measures if not m.scorer), default=0)
    reference, size = None, None
    if smallest and group.reference:
        with group.reference.decoded() as image:
            if min(size := image.size) - 2 * convention.crop_border < smallest:
                raise UserError(
                    f"{group.reference.path} has {_text(size)} pixels, and {smallest} a "
                    "side must be left within --crop-border. Remove it, or crop less."
                )
            reference = convention(image)
    work, side = [], 0
    for item in group.versions.values():
        with item.decoded() as image:
            if size and group.reference and image.size != size:
                raise UserError(
                    f"{item.path} has {_text(image.size)} pixels, and its reference "
                    f"{group.reference.path} has {_text(size)}. PSNR and SSIM need equal "
                    "sizes: crop or resize one, as your benchmark prescribes."
                )
            pixels = convention(image) if size else None
            work.append([measure.prepare(image, pixels, reference) for measure in measures])
            side = max(side, min(image.size))
    return _Prepared(group, work, side)


def _text(size: tuple[int, int]) -> str:
    return f"{size[0]}x{size[1]}"
