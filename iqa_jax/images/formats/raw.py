"""Camera RAW, developed by LibRaw. Other readers would find only its thumbnail."""

from typing import IO

from PIL import Image

from iqa_jax.images.limits import ImageError, needed
from iqa_jax.images.reading import Reading

# Canon's three, Olympus, Panasonic, Fujifilm, Minolta and Phase One. The rest look like TIFF.
SIGNATURE = (
    rb"II\*\0....CR\x02|....ftypcrx |II\x1a\0\0\0HEAPCCDR|IIR[OS]\x08\0|MMOR\0|IIU\0"
    rb"|FUJIFILMCCD-RAW|\0MRM|II\*\0....IIII.waR"
)
SUFFIXES = frozenset(
    {".dng", ".nef", ".nrw", ".cr2", ".cr3", ".crw", ".arw", ".sr2", ".srf", ".orf", ".rw2"}
    | {".rwl", ".raf", ".pef", ".srw", ".3fr", ".iiq", ".erf", ".kdc", ".dcr", ".mos", ".mrw"}
)


def read(file: IO[bytes], reading: Reading) -> Image.Image:
    rawpy = needed("rawpy", "raw", "camera RAW")
    file.seek(0)
    try:
        with rawpy.imread(file) as raw:
            reading.admit(raw.sizes.width, raw.sizes.height)
            pixels = raw.postprocess(use_camera_wb=True, gamma=(2.4, 12.92))  # sRGB, upright
    except rawpy.LibRawError as error:
        reason = " ".join(a.decode() if isinstance(a, bytes) else str(a) for a in error.args)
        raise ImageError(
            f"LibRaw cannot develop this RAW file ({reason}); if it is whole, export it as TIFF"
        ) from error
    return Image.fromarray(pixels[..., 0] if pixels.shape[-1] == 1 else pixels)
