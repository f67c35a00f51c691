"""The model of a run, as a few names that travel, and that each worker opens once."""

import dataclasses
import threading
from typing import TYPE_CHECKING

from iqa_jax.errors import UserError
from iqa_jax.scoring.identity import Settings, settings_of

if TYPE_CHECKING:
    from iqa_jax.scoring.scorer import Scorer

_held: dict["Choice", "Scorer"] = {}  # this process's one model
_opening = threading.Lock()


@dataclasses.dataclass(frozen=True)
class Choice:
    """The flags that choose a model. `pinned` fills in the rest."""

    checkpoint: str | None = None
    precision: str | None = None
    viewing_size: int | str | None = None
    interval: float | None = None
    name: str = ""
    settings: Settings = dataclasses.field(default_factory=dict, compare=False)
    scale: tuple[float, float] = (0, 0)
    faults: tuple[str, ...] = dataclasses.field(default=(), compare=False)

    def load(self) -> "Scorer":
        from iqa_jax.scoring.scorer import load

        options = {"precision": self.precision, "viewing_size": self.viewing_size}
        return load(self.checkpoint, **options, interval=self.interval)  # type: ignore[arg-type]

    def pinned(self) -> "Choice":
        """Run on a worker, this settles what `auto` precision is for all workers."""
        scorer = self.load()
        settings = settings_of(scorer, self.interval)
        settled = {"precision": scorer.precision, "name": scorer.name, "scale": scorer.scale}
        pinned = dataclasses.replace(self, settings=settings, **settled)  # type: ignore[arg-type]
        return dataclasses.replace(pinned, faults=pinned.scorer(scorer).faults)

    def scorer(self, loaded: "Scorer | None" = None) -> "Scorer":
        with _opening:
            if self not in _held:
                if (scorer := loaded or self.load()).name != self.name:
                    raise UserError(
                        f"Here {self.checkpoint or 'default'} is the model {scorer.name}, and the "
                        f"run began with {self.name}. All workers need the same checkpoint."
                    )
                _held.clear()
                _held[self] = scorer
            return _held[self]
