"""Run an encoder with 8-bit products in ONNX Runtime. XLA's own are slower than its float32."""

import hashlib
import importlib.util
from collections.abc import Callable, Iterable, Iterator

import jax
import numpy as np

from iqa_jax.errors import UserError
from iqa_jax.runtime import cache_dir, in_threads, log, write_atomically

_VERSION = "int8-v1"  # of the conversion: files of another version are never read


def check_installed() -> None:
    if not all(map(importlib.util.find_spec, ("onnx", "onnxruntime"))):
        raise UserError(
            "The precision int8 needs the packages onnx and onnxruntime. Install them, or "
            "iqa_jax's extra 'int8'."
        )


class Int8Encoder:
    """One view on each core, which is faster than all cores on one view."""

    def __init__(self, encode: Callable[[jax.Array], jax.Array], size: int, identity: str):
        """`identity` tells this function and its weights from all others."""
        import onnxruntime

        def converted() -> bytes:
            from iqa_jax.scoring.export.onnx_graph import to_onnx

            log.info("Converting the network to int8, once.")
            view = jax.ShapeDtypeStruct((1, size, size, 3), np.uint8)
            return to_onnx(lambda pixels: {"features": encode(pixels)}, view, ["features"])

        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1
        model = _cached(hashlib.sha256(identity.encode()).hexdigest()[:16], converted)
        self.session = onnxruntime.InferenceSession(model, options, ["CPUExecutionProvider"])

    def __call__(self, views: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        """Each view's features, as a batch of one."""
        return in_threads(lambda view: self.session.run(None, {"images": view[None]})[0], views)


def _cached(key: str, make: Callable[[], bytes]) -> bytes:
    """A file is named after its checksum too, so that a damaged one is made again."""

    def name(content: bytes) -> str:
        return f"{key}-{hashlib.sha256(content).hexdigest()[:16]}.onnx"

    try:
        folder = cache_dir(_VERSION)
    except OSError:  # scoring works without a cache, too
        return make()
    for path in folder.iterdir():
        if path.name.startswith(key) and path.name == name(content := path.read_bytes()):
            return content
    content = make()
    try:
        write_atomically(folder / name(content), content)
    except OSError as error:
        log.warning("Could not keep the converted network: %s", error)
    return content
