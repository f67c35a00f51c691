"""`iqa-jax export`: a scorer as one file, from pixels to scores, that runs without this package."""

import importlib.util
from typing import TYPE_CHECKING

from iqa_jax.errors import UsageError, UserError

if TYPE_CHECKING:
    from iqa_jax.scoring.scorer import Scorer

_NEEDS = {".onnx": "onnx", ".stablehlo": "flatbuffers"}
_PLATFORMS = ("cpu", "cuda", "rocm", "tpu")


def check_suffix(suffix: str) -> None:
    if suffix not in _NEEDS:
        raise UsageError(f"The file's name must end in {' or '.join(_NEEDS)}.")
    if not importlib.util.find_spec(_NEEDS[suffix]):
        raise UserError(
            f"This needs the package {_NEEDS[suffix]}. Install it, or iqa_jax's extra 'export'."
        )


def exported(scorer: "Scorer", suffix: str, shape: tuple[int, int, int]) -> bytes:
    """For 8-bit RGB images whose batch, height and width are `shape`."""
    import jax

    from iqa_jax.nn.layers import is_int8

    images = jax.ShapeDtypeStruct((*shape, 3), "uint8")
    if suffix == ".stablehlo":
        if is_int8(scorer.model):
            raise UsageError("The precision int8 exports only as .onnx.")
        export = jax.export.export(jax.jit(scorer.outputs), platforms=_PLATFORMS)
        return bytes(export(images).serialize())

    from iqa_jax.scoring.export.onnx_graph import to_onnx

    # Rounding to eight bits adapts to all that a product sees, so each image must be seen alone.
    alone = is_int8(scorer.model) and shape[0] > 1
    return to_onnx(scorer.outputs, images, ("mos", "sos", "distribution"), one_at_a_time=alone)
