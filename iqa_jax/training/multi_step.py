"""How the loop advances: by one step a call, or by many where a step is too short to dispatch."""

import dataclasses
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import numpy as np

from iqa_jax.heap import return_freed_memory
from iqa_jax.methods.base import Terms
from iqa_jax.training import cluster
from iqa_jax.training.batches import Batch
from iqa_jax.training.step import State

Advance = tuple[State, list[Terms]]  # the state after some steps, and each one's terms


@dataclasses.dataclass(frozen=True)
class SingleSteps:
    step: jax.stages.Wrapped  # from `make_step`
    longest = 1

    def __call__(
        self, state: State, batches: Iterable[Batch], spans: list[range], *rest: int
    ) -> Iterator[Advance]:
        """Advances by each span of steps in turn, taking the buffers of the state before it."""
        by_row = cluster.shardings()[1]
        for span, batch in zip(spans, batches, strict=True):
            arguments = state, cluster.place(batch, by_row), span.start, *rest
            if span is spans[0]:  # so that the compiler's memory and the step's do not add up
                self.step.lower(*arguments).compile()
                return_freed_memory()
            state, terms = self.step(*arguments)
            yield state, [jax.device_get(terms)]


@dataclasses.dataclass(frozen=True)
class MultiSteps:
    """On features that the devices hold."""

    steps: Callable[..., tuple[State, Terms]]  # from `make_steps`
    features: jax.Array
    longest = 32  # a signal waits for the call's end

    def __call__(
        self, state: State, batches: Iterable[Batch], spans: list[range], *rest: int
    ) -> Iterator[Advance]:
        batches = iter(batches)
        stacks = (self._stack(list(itertools.islice(batches, len(span)))) for span in spans)
        stack = next(stacks)
        for span in spans:
            state, terms = self.steps(self.features, state, stack, len(span), span.start, *rest)
            stack = next(stacks, None)  # while the devices work
            terms = jax.device_get(terms)
            yield state, [{name: terms[name][at] for name in terms} for at in range(len(span))]

    def _stack(self, batches: list[Batch]) -> Any:
        padded = batches + batches[-1:] * (self.longest - len(batches))
        stack = jax.tree.map(lambda *arrays: np.stack(arrays), *padded)
        return cluster.place(stack, cluster.shardings(rows_axis=1)[1])
