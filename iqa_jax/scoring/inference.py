"""Run a model on any number of images, in batches of a fixed shape, on all local devices.

Fixed shapes keep the number of compilations small, and a score independent of its neighbours.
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
from iqa_jax.errors import UsageError
from iqa_jax.images.array_images import ArrayImages
from iqa_jax.images.preprocessing import Preprocessing, Views
from iqa_jax.models.base import Model, encode, without_encoder
from iqa_jax.models.prediction import Prediction
from iqa_jax.nn.arrays import named_arrays
from iqa_jax.nn.layers import is_int8, round_weights
from iqa_jax.nn.precision import full_precision
from iqa_jax.runtime import code_identity, in_threads, remembered
from iqa_jax.scoring.int8 import Int8Encoder, check_installed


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
        self.devices = mesh.size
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

    def program(self, size: int) -> str:
        """The computation as text, for telling whether features on disk are this encoder's."""
        state = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), self.state)
        pixels = jax.ShapeDtypeStruct((1, size, size, 3), np.uint8)
        return _encode.lower(self.graph, state, pixels).as_text()

    def compile(self, size: int) -> None:
        """For views of this size, ahead of the first."""
        if self.int8 is None:
            shape = self._chunk_size(size**2), size, size, 3
            pixels = jax.ShapeDtypeStruct(shape, np.uint8, sharding=self.by_row)
            _encode.lower(self.graph, self.state, pixels).compile()

    def __call__(self, images: Iterable[Views]) -> Iterator[np.ndarray]:
        """Each image's features, in order. An image without views passes through empty."""
        counts: collections.deque[int] = collections.deque()

        def views() -> Iterator[np.ndarray]:
            for image in images:
                counts.append(len(image))
                yield from image

        runs = itertools.groupby(views(), np.shape)  # a view at its image's own size has its shape
        chunks = (chunk for _, alike in runs for chunk in self._chunks(alike))
        ready: list[np.ndarray] = []
        for features in itertools.chain(chunks, [np.empty(0)]):
            ready.extend(features)
            while counts and counts[0] <= len(ready):
                count = counts.popleft()
                yield np.array(ready[:count])
                del ready[:count]

    def _chunks(self, views: Iterator[np.ndarray]) -> Iterator[np.ndarray]:
        views = itertools.chain([first := next(views)], views)
        if self.int8 is not None:
            if first.shape[0] != first.shape[1]:
                raise UsageError("int8 needs square views. For this model, choose float32.")
            return self._in_int8(self.int8, len(first))(views)
        size = self._chunk_size(first[..., 0].size)

        def encode_chunk(chunk: list[np.ndarray]) -> np.ndarray:
            pixels = jax.device_put(_pad(np.stack(chunk), size), self.by_row)
            return np.asarray(_encode(self.graph, self.state, pixels))[: len(chunk)]

        chunks = iter(lambda: list(itertools.islice(views, size)), [])
        # With a chunk for each core, none waits for the others at the end of every layer.
        return (in_threads if _on_cpu() and self.devices == 1 else map)(encode_chunk, chunks)

    def _chunk_size(self, pixels: int) -> int:
        """A CPU is quickest on what fits its cache; an accelerator needs more to be busy."""
        return self.devices * max(1, (2**17 if _on_cpu() else 2**22) // pixels)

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

    def __call__(
        self, features: np.ndarray, batch_size: int, pad_views: bool = False
    ) -> Prediction:
        """For images with equally many views. `pad_views` rounds their number up to 2**n."""
        views = features.shape[1]
        slots = 1 << (views - 1).bit_length() if pad_views else views
        size = self.devices * batch_size
        mask = np.tile(np.arange(slots) < views, (size, 1))
        outputs = []
        for start in range(0, len(features), size):
            batch = _pad(_pad(features[start : start + size], slots, axis=1), size)
            inputs = jax.device_put((batch, mask), self.by_row)
            outputs.append(jax.device_get(_predict(self.graph, self.state, *inputs)))
        return jax.tree.map(lambda array: array[: len(features)], stack(outputs))


class Predictor:
    """Views in, one prediction for each image out."""

    def __init__(self, model: Model, preprocessing: Preprocessing, recipe: str = ""):
        self.encoder, self.head = Encoder(model.encoder, recipe), CompiledHead(model)
        self.size, self.pad_views = preprocessing.size, preprocessing.crops < 0
        self.compiled = False

    def __call__(self, images: Iterable[Views]) -> Iterator[Prediction | None]:
        """Each prediction is a batch of one. An image without views gives None."""
        images = iter(images)
        if not self.compiled:
            with ThreadPoolExecutor(1) as pool:  # while the first image is read
                pool.submit(self.encoder.compile, self.size)  # its errors will come again
                images = itertools.chain(list(itertools.islice(images, 1)), images)
            self.compiled = True
        for features in self.encoder(images):
            yield self.predict(features) if len(features) else None

    def predict(self, features: np.ndarray) -> Prediction:
        """For one image's features."""
        return self.head(features[None], 1, self.pad_views)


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


def _on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def _pad(array: np.ndarray, size: int, axis: int = 0) -> np.ndarray:
    widths = [(0, 0)] * array.ndim
    widths[axis] = (0, size - array.shape[axis])
    return np.pad(array, widths) if size > array.shape[axis] else array
