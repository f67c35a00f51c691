"""What the steps of decoding one picture share."""

import contextlib
import dataclasses
import threading

from iqa_jax.images.limits import check_size

_LARGE_PIXELS = 50_000_000
_one_large_image = threading.RLock()


@dataclasses.dataclass
class Reading:
    """The decoding of one picture.

    Workdirs and checkpoints name images by digests of their pixels. So a rule that changes the
    pixels of a file which a release could read is applied only `if reading.corrects()`. Without
    those rules, the file decodes as it did, and its former digest can be computed.
    """

    stack: contextlib.ExitStack  # closes when the caller is done with the picture
    as_released: bool = False
    strict: bool = False
    corrected: bool = False

    def admit(self, width: int, height: int) -> None:
        """Refuses a size, or waits until there is room for it."""
        check_size(width, height)
        if width * height > _LARGE_PIXELS:
            self.stack.enter_context(_one_large_image)

    def corrects(self) -> bool:
        """Whether to apply a correction that this file needs. It is noted, so ask this last."""
        self.corrected = not self.as_released
        return self.corrected
