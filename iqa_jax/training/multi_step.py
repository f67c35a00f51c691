"""How the loop advances: by spans of steps, with one wait for the devices at the end of each."""

import contextlib
import dataclasses
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import numpy as np

from iqa_jax.heap import return_freed_memory
from iqa_jax.methods.base import Terms
from iqa_jax.runtime import in_threads
from iqa_jax.training import cluster
from iqa_jax.training.batches import Batch
from iqa_jax.training.step import State

Advance = tuple[State, list[Terms]]  # the state after some steps, and each one's terms

_SPAN_SECONDS = 5.0  # a signal waits for the span's end
_STEPS_AHEAD = 50
_SMALL_STEP_BYTES = 2**26
_STEPS_IN_A_CALL = 32
_STACK_BYTES = 2**27  # of the features that a call takes from the host


@dataclasses.dataclass(frozen=True)
class SingleSteps:
    """One call for each step. The host runs ahead, and a thread sends the batches before it."""

    step: jax.stages.Wrapped  # from `make_step`

    def longest(self, seconds_per_step: float) -> int:
        """The number of steps in a span."""
        return int(np.clip(_SPAN_SECONDS / seconds_per_step, 1, _STEPS_AHEAD))

    def __call__(
        self, state: State, batches: Iterable[Batch], spans: Iterable[range], *rest: int
    ) -> Iterator[Advance]:
        """Advances by each span of steps in turn, taking the buffers of the state before it."""
        by_row, in_turn = cluster.shardings()[1], None
        placed = in_threads(lambda batch: cluster.place(batch, by_row), batches, workers=1)
        with contextlib.closing(placed):
            for span in spans:
                each = []
                for step in span:
                    arguments = state, next(placed), step, *rest
                    if (
                        in_turn is None
                    ):  # so that the compiler's memory and the step's do not add up
                        in_turn = _must_take_turns(self.step.lower(*arguments).compile())
                        return_freed_memory()
                    state, terms = self.step(*arguments)
                    each.append(jax.block_until_ready(terms) if in_turn else terms)
                yield state, jax.device_get(each)


def _must_take_turns(step: jax.stages.Compiled) -> bool:
    """On a CPU, queued steps hold their working memory side by side, and gain no time by it."""
    memory = step.memory_analysis() if jax.default_backend() == "cpu" else None
    return memory is not None and memory.temp_size_in_bytes > _SMALL_STEP_BYTES


@dataclasses.dataclass(frozen=True)
class MultiSteps:
    """One call for each span, on cached features, where a step is too short to dispatch."""

    steps: Callable[..., tuple[State, Terms]]  # from `make_steps`
    features: jax.Array | np.ndarray  # on the host, if they are too large for the devices
    batch_size: int

    def longest(self, seconds_per_step: float = 0.0) -> int:
        if isinstance(self.features, jax.Array):
            return _STEPS_IN_A_CALL
        fitting = _STACK_BYTES * jax.process_count() // (self.batch_size * self.features[0].nbytes)
        return int(np.clip(fitting, 1, _STEPS_IN_A_CALL))

    def __call__(
        self, state: State, batches: Iterable[Batch], spans: Iterable[range], *rest: int
    ) -> Iterator[Advance]:
        held = self.features if isinstance(self.features, jax.Array) else None
        batches, spans = iter(batches), list(spans)
        stacks = (self._stack(list(itertools.islice(batches, len(span)))) for span in spans)
        stack = next(stacks)
        for span in spans:
            state, terms = self.steps(held, state, stack, len(span), span.start, *rest)
            stack = next(stacks, None)  # while the devices work
            terms = jax.device_get(terms)
            yield state, [{name: terms[name][at] for name in terms} for at in range(len(span))]

    def _stack(self, batches: list[Batch]) -> Any:
        padded = batches + batches[-1:] * (self.longest() - len(batches))
        rows, labels = jax.tree.map(lambda *arrays: np.stack(arrays), *padded)
        inputs = rows if isinstance(self.features, jax.Array) else self.features[rows]
        return cluster.place(Batch(inputs, labels), cluster.shardings(rows_axis=1)[1])
