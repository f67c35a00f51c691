"""Pack a stream of images' views into chunks of a few sizes, for devices that need many at once."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from iqa_jax.images.preprocessing import Views

_MOST_IMAGES = 2**14  # in a chunk: those that cannot be read take no room in it


class Chunk(NamedTuple):
    """Consecutive views of one shape. An image's views may begin in earlier chunks."""

    parts: list[np.ndarray]
    size: int  # the number of views, with the padding
    counts: list[int]  # of the views of each image that ends here; 0 for one that has none

    @property
    def filled(self) -> int:
        return sum(map(len, self.parts))

    def pixels(self) -> np.ndarray:
        whole = np.zeros((self.size, *self.parts[0].shape[1:]), self.parts[0].dtype)
        np.concatenate(self.parts, out=whole[: self.filled])
        return whole


def ladder(most: int, unit: int = 1) -> list[int]:
    """Multiples of `unit`, each an eighth of the next. Each is compiled when it is first needed."""
    sizes = [max(1, most // unit)]
    while sizes[0] > 1:
        sizes.insert(0, max(1, sizes[0] // 8))
    return [unit * size for size in sizes]


def fitting(sizes: Sequence[int], count: int) -> int:
    """The smallest that holds `count`."""
    return next(size for size in sizes if size >= count)


def packed(images: Iterable[Views], sizes_for: Callable[[int], list[int]]) -> Iterator[Chunk]:
    """`sizes_for` gives the sizes of chunks, in rising order, by the pixels of a view."""
    parts: list[np.ndarray] = []
    counts: list[int] = []
    sizes, filled = [0], 0

    def close() -> Chunk:
        nonlocal parts, counts, filled
        chunk = Chunk(parts, fitting(sizes, filled), counts)
        parts, counts, filled = [], [], 0
        return chunk

    for image in images:
        views = np.asarray(image)
        if parts and len(views) and views.shape[1:] != parts[0].shape[1:]:
            yield close()
        while len(views):
            if filled == sizes[-1] and parts:
                yield close()
            if not parts:
                sizes = sizes_for(views[0, ..., 0].size)
            parts.append(views[: sizes[-1] - filled])
            views, filled = views[len(parts[-1]) :], filled + len(parts[-1])
        counts.append(len(image))
        if filled == sizes[-1] or len(counts) == _MOST_IMAGES:
            yield close()
    if counts:
        yield close()
