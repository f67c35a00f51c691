"""Every rated image's features, held in memory from one split to the next."""

import itertools
from collections.abc import Callable

import jax
import numpy as np

from iqa_jax.databases.mixture import Mixture
from iqa_jax.errors import UsageError
from iqa_jax.images.preprocessing import Preprocessing
from iqa_jax.models.base import BACKBONE, Model
from iqa_jax.nn.arrays import named_arrays
from iqa_jax.training import cluster
from iqa_jax.training.feature_cache import FeatureCache

_BYTES_ON_A_DEVICE = 2**30


class HeldFeatures:
    """Under the encoder of the first model that asks, until they are forgotten."""

    def __init__(
        self,
        database: Mixture,
        preprocessing: Preprocessing,
        condense: Callable[[Model, np.ndarray], np.ndarray],
    ):
        self.database, self.preprocessing, self.condense = database, preprocessing, condense
        self._held: np.ndarray | None = None
        self._placed: jax.Array | None = None

    def __call__(self, model: Model) -> np.ndarray:
        if self._held is None:
            cache = FeatureCache(model.encoder, self.preprocessing)

            def read(rows: np.ndarray) -> np.ndarray:
                each = (self.condense(model, one[None])[0] for one in cache(self.database, rows))
                first = next(each)
                row = np.dtype((first.dtype, first.shape))
                return np.fromiter(itertools.chain([first], each), row, len(rows))

            self._held = cluster.shared_out(read, np.arange(len(self.database)))
        return self._held

    def for_steps(self, model: Model) -> jax.Array | np.ndarray:
        """A copy on each device; or the host's, if they are too large for that."""
        if self._placed is None and (held := self(model)).nbytes <= _room_on_a_device():
            self._placed = jax.make_array_from_process_local_data(cluster.shardings()[0], held)
            if jax.default_backend() == "cpu":
                self._held = np.asarray(self._placed)  # the same memory
        return self(model) if self._placed is None else self._placed

    def forget(self) -> None:
        self._held = self._placed = None


def _room_on_a_device() -> int:
    """A quarter of its memory. A CPU tells none, and would hold the features twice for a while."""
    limit = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", 0)
    return min(cluster.gather(limit // 4 or _BYTES_ON_A_DEVICE))


def check_cacheable(model: Model, preprocessing: Preprocessing) -> None:
    learned = [
        n for n in named_arrays(model) if n.startswith("encoder.") and not n.startswith(BACKBONE)
    ]
    if learned or preprocessing.crops < 0:
        raise UsageError(
            "These features cannot be cached: this model learns before it pools, or takes every "
            "tile of an image. Set backbone.mode to frozen or tuned."
        )
