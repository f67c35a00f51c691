"""Run a model on any number of images, in batches of a fixed shape, on all local devices.

Fixed shapes keep the number of compilations small, and a score independent of its neighbours.
A single CPU device gives each core a small chunk of its own. All other devices are fed: a thread
sends them large chunks, and the caller fetches each one's results while they work on the next two.
"""

import collections
import functools
import hashlib
import itertools
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from iqa_jax import checkpoints
from iqa_jax.devices import warn_of_unused_gpu
from iqa_jax.errors import UsageError
from iqa_jax.images.array_images import ArrayImages
from iqa_jax.images.preprocessing import Preprocessing, Views
from iqa_jax.models.base import Model, encode, without_encoder
from iqa_jax.models.prediction import Prediction
from iqa_jax.nn.arrays import named_arrays
from iqa_jax.nn.layers import is_int8, round_weights
from iqa_jax.nn.precision import full_precision
from iqa_jax.runtime import code_identity, in_threads, log, remembered
from iqa_jax.scoring.chunks import Chunk, fitting, ladder, packed
from iqa_jax.scoring.feeding import WaitingFeatures, overlapped, slots_for
from iqa_jax.scoring.int8 import Int8Encoder, check_installed

# In a device's chunk. A CPU is quickest on what fits its cache; an accelerator needs more.
_CPU_PIXELS, _ACCELERATOR_PIXELS = 2**17, 2**22
_HEAD_BYTES = 2**24  # of features in a device's batch, where they come from the host
_HEAD_IMAGES = 64


@functools.partial(jax.jit, static_argnums=0)
@full_precision
def _predict(graph: nnx.GraphDef, state: nnx.State, *inputs: Any) -> Prediction:
    return nnx.merge(graph, state).predict(*inputs)._replace(extras=None)


@functools.partial(jax.jit, static_argnums=0)
@full_precision
def _encode(graph: nnx.GraphDef, state: nnx.State, pixels: jax.Array) -> jax.Array:
    return encode(nnx.merge(graph, state), pixels)


class _Compiled:
    """A module in evaluation mode, copied to each local device."""

    def __init__(self, module: nnx.Module):
        mesh = Mesh(jax.local_devices(), ("batch",))
        warn_of_unused_gpu()
        self.devices, self.fed = mesh.size, mesh.size > 1 or not _on_cpu()
        self.by_row = NamedSharding(mesh, PartitionSpec("batch"))
        module = nnx.clone(module)
        module.eval()
        round_weights(module)
        self.graph, state = nnx.split(module)
        self.state = jax.device_put(state, NamedSharding(mesh, PartitionSpec()))


class Encoder(_Compiled):
    """Views in, features out."""

    def __init__(self, module: nnx.Module, recipe: str = ""):
        """`recipe`, if given, is all that the module was made from, besides our code."""
        super().__init__(module)
        self.recipe = recipe
        self.int8: dict[int, Int8Encoder] | None = {} if is_int8(module) else None  # by size
        if self.int8 is not None:
            check_installed()
            self.fed = False
            if not _on_cpu():
                log.warning(
                    "The precision int8 runs on the CPU, and leaves the %s idle. To use that, "
                    "choose the precision auto.",
                    jax.local_devices()[0].device_kind,
                )

    def program(self, size: int) -> str:
        """The computation as text, for telling whether features on disk are this encoder's."""
        state = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), self.state)
        pixels = jax.ShapeDtypeStruct((1, size, size, 3), np.uint8)
        return _encode.lower(self.graph, state, pixels).as_text()

    def compile(self, size: int) -> None:
        """For views of this size, ahead of the first. Devices that are fed cannot know the rest."""
        if self.int8 is None and not self.fed:
            shape = self.sizes(size**2)[-1], size, size, 3
            pixels = jax.ShapeDtypeStruct(shape, np.uint8, sharding=self.by_row)
            _encode.lower(self.graph, self.state, pixels).compile()

    def sizes(self, pixels: int, views: int = 1) -> list[int]:
        """Those of chunks, for views of so many pixels. A device gets whole images of `views`."""
        most = max(1, (_CPU_PIXELS if _on_cpu() else _ACCELERATOR_PIXELS) // pixels)
        return [self.devices * size for size in ladder(most, views if views <= most else 1)]

    def start(self, pixels: np.ndarray) -> jax.Array:
        """A chunk's features. It returns before the devices have computed them."""
        return _encode(self.graph, self.state, jax.device_put(pixels, self.by_row))

    def __call__(self, images: Iterable[Views]) -> Iterator[np.ndarray]:
        """Each image's features, in order. An image without views passes through empty."""
        counts: collections.deque[int] = collections.deque()

        def counted() -> Iterator[Views]:
            for image in images:
                counts.append(len(image))
                yield image

        chunks = self._fed(counted()) if self.fed else self._on_each_core(counted())
        ready: list[np.ndarray] = []
        for features in itertools.chain(chunks, [np.empty(0)]):
            ready.extend(features)
            while counts and counts[0] <= len(ready):
                count = counts.popleft()
                yield np.array(ready[:count])
                del ready[:count]

    def _fed(self, images: Iterable[Views]) -> Iterator[np.ndarray]:
        def start(chunk: Chunk) -> tuple[Any, int]:
            return self.start(chunk.pixels()) if chunk.parts else np.empty(0), chunk.filled

        for features, filled in overlapped(start, packed(images, self.sizes)):
            yield features[:filled]

    def _on_each_core(self, images: Iterable[Views]) -> Iterator[np.ndarray]:
        views = itertools.chain.from_iterable(images)
        runs = itertools.groupby(views, np.shape)  # a view at its image's own size has its shape
        return (chunk for _, alike in runs for chunk in self._chunks(alike))

    def _chunks(self, views: Iterator[np.ndarray]) -> Iterator[np.ndarray]:
        views = itertools.chain([first := next(views)], views)
        if self.int8 is not None:
            if first.shape[0] != first.shape[1]:
                raise UsageError("int8 needs square views. For this model, choose float32.")
            return self._in_int8(self.int8, len(first))(views)
        size = self.sizes(first[..., 0].size)[-1]

        def encode_chunk(chunk: list[np.ndarray]) -> np.ndarray:
            return np.asarray(self.start(_pad(np.stack(chunk), size)))[: len(chunk)]

        # With a chunk for each core, none waits for the others at the end of every layer.
        return in_threads(encode_chunk, iter(lambda: list(itertools.islice(views, size)), []))

    def _in_int8(self, made: dict[int, Int8Encoder], size: int) -> Int8Encoder:
        if size not in made:
            module = nnx.merge(self.graph, self.state)

            def digest() -> str:
                whole = checkpoints.digest(named_arrays(module)) + self.program(size)
                return hashlib.sha256(whole.encode()).hexdigest()

            known = self.recipe and f"{self.recipe} {size} {jax.__version__} {code_identity()}"
            identity = remembered(known, digest) if known else digest()
            made[size] = Int8Encoder(functools.partial(encode, module), size, identity)
        return made[size]


class CompiledHead(_Compiled):
    """Features in, predictions out."""

    def __init__(self, model: Model):
        super().__init__(without_encoder(model))

    def start(self, features: Any, mask: np.ndarray) -> Prediction:
        """It returns before the devices have computed the prediction."""
        return _predict(self.graph, self.state, *jax.device_put((features, mask), self.by_row))

    def __call__(
        self, features: np.ndarray, batch_size: int, pad_views: bool = False
    ) -> Prediction:
        """For images with equally many views. `pad_views` rounds their number up to 2**n."""
        views = features.shape[1]
        slots = slots_for(views, pad_views)
        size = self.devices * batch_size
        mask = np.tile(np.arange(slots) < views, (size, 1))

        def start(first: int) -> Prediction:
            batch = features[first : first + size]
            return self.start(_pad(_pad(batch, slots, axis=1), size), mask)

        firsts = range(0, len(features), size)
        outputs = overlapped(start, firsts) if len(firsts) > 1 else [jax.device_get(start(0))]
        return jax.tree.map(lambda array: array[: len(features)], stack(outputs))

    def each(self, images: Iterable[np.ndarray], pad_views: bool = False) -> Iterator[Prediction]:
        """For each image's features, a batch of one. Devices that are fed take many at once."""
        for _, alike in itertools.groupby(images, np.shape):
            yield from self._each_alike(alike, pad_views)

    def _each_alike(self, images: Iterator[np.ndarray], pad_views: bool) -> Iterator[Prediction]:
        for first in images:
            sizes = ladder(min(_HEAD_IMAGES, _HEAD_BYTES // first.nbytes) if self.fed else 1)
            batch = np.stack([first, *itertools.islice(images, self.devices * sizes[-1] - 1)])
            size = fitting(sizes, -(-len(batch) // self.devices))
            yield from _rows(self(batch, size, pad_views), len(batch))


class Predictor:
    """Views in, one prediction for each image out."""

    def __init__(self, model: Model, preprocessing: Preprocessing, recipe: str = ""):
        self.encoder, self.head = Encoder(model.encoder, recipe), CompiledHead(model)
        self.size, self.pad_views = preprocessing.size, preprocessing.crops < 0
        # Of each image, or 0 where their number or their shape depends on the image.
        fixed = not (self.pad_views or preprocessing.native)
        self.views = preprocessing.overviews + preprocessing.crops if fixed else 0
        self.compiled = False

    @property
    def ahead(self) -> int:
        """How many images to read ahead: those of a chunk, if it is known how large they are."""
        known = self.encoder.fed and self.views
        return self._sizes(self.size**2)[-1] // self.views if known else 0

    def __call__(self, images: Iterable[Views]) -> Iterator[Prediction | None]:
        """Each prediction is a batch of one. An image without views gives None."""
        return self._fed(images) if self.encoder.fed else self._one_by_one(iter(images))

    def predict(self, features: np.ndarray) -> Prediction:
        """For one image's features."""
        return self.head(features[None], 1, self.pad_views)

    def _one_by_one(self, images: Iterator[Views]) -> Iterator[Prediction | None]:
        if not self.compiled:
            with ThreadPoolExecutor(1) as pool:  # while the first image is read
                pool.submit(self.encoder.compile, self.size)  # its errors will come again
                images = itertools.chain(list(itertools.islice(images, 1)), images)
            self.compiled = True
        for features in self.encoder(images):
            yield self.predict(features) if len(features) else None

    def _sizes(self, pixels: int) -> list[int]:
        return self.encoder.sizes(pixels, self.views or 1)

    def _fed(self, images: Iterable[Views]) -> Iterator[Prediction | None]:
        """The features stay on the devices."""
        waiting = WaitingFeatures(self.head.by_row, self.pad_views)

        def start(chunk: Chunk) -> tuple[int, list[tuple[np.ndarray, Prediction]]]:
            if chunk.parts:
                waiting.add(self.encoder.start(chunk.pixels()), chunk.filled)
            batches = waiting.take(chunk.counts)
            return len(chunk.counts), [(at, self.head.start(x, mask)) for at, x, mask in batches]

        for count, batches in overlapped(start, packed(images, self._sizes)):
            found: dict[int, Prediction] = {}
            for places, batch in batches:
                found.update(zip(places.tolist(), _rows(batch, len(places)), strict=True))
            yield from map(found.get, range(count))


class Differentiable:
    """Images in, predictions out, all in JAX and in float32, for the caller to transform.

    An int8 model's products keep their marks, which only the export to ONNX acts on.
    """

    def __init__(self, model: Model, preprocessing: Preprocessing):
        model = nnx.clone(model)
        model.eval()
        model.set_attributes(half=False, raise_if_not_found=False)
        self.preprocessing = preprocessing
        self.graph, self.state = nnx.split(model)

    def __call__(self, images: jax.Array) -> Prediction:
        """`images` are a batch of 8-bit pixels, or of floats on 0..1."""
        return _from_pixels(self.graph, self.preprocessing, self.state, images)


@functools.partial(jax.jit, static_argnums=(0, 1))
@full_precision
def _from_pixels(
    graph: nnx.GraphDef, preprocessing: Preprocessing, state: nnx.State, images: jax.Array
) -> Prediction:
    whole_numbers = images.dtype == np.uint8
    pixels = images.astype(np.float32) * (1 if whole_numbers else 255)
    views = preprocessing.views(ArrayImages(pixels, rounded=whole_numbers))
    prediction = nnx.merge(graph, state)(jnp.stack([view.pixels for view in views], axis=1) / 255)
    return prediction._replace(probes=None, extras=None)


def stack(predictions: Iterable[Any]) -> Prediction:
    return jax.tree.map(lambda *parts: np.concatenate(parts), *predictions)


def _rows(batch: Prediction, count: int) -> Iterator[Prediction]:
    """The first so many, each as a batch of one."""
    arrays, tree = jax.tree.flatten(batch)
    return (jax.tree.unflatten(tree, [x[at : at + 1] for x in arrays]) for at in range(count))


def _on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def _pad(array: np.ndarray, size: int, axis: int = 0) -> np.ndarray:
    widths = [(0, 0)] * array.ndim
    widths[axis] = (0, size - array.shape[axis])
    return np.pad(array, widths) if size > array.shape[axis] else array
