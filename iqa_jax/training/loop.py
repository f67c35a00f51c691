"""The one training loop. It resumes where it stopped, and never asks which method it runs."""

import contextlib
import dataclasses
import math
import signal
import threading
import time
from collections.abc import Callable, Generator, Iterator
from typing import Any

import jax
import numpy as np
from etils import epath

from iqa_jax import checkpoints
from iqa_jax.checkpoints.migrations import MOMENTS, optimizer_state
from iqa_jax.errors import UserError
from iqa_jax.runtime import log, progress
from iqa_jax.training import cluster
from iqa_jax.training.batches import Batch
from iqa_jax.training.multi_step import MultiSteps, SingleSteps
from iqa_jax.training.scalars import scalar_writer
from iqa_jax.training.step import Arrays, State

_LOGGED_POINTS = 100


@dataclasses.dataclass
class Progress:
    """With the seed, the step fixes the data's position and all random draws."""

    step: int = 0
    finished: bool = False
    selected_step: int = 0
    selected_srcc: float | None = None
    history: list[dict[str, float]] = dataclasses.field(default_factory=list)
    pending: list[dict[str, float]] = dataclasses.field(default_factory=list)  # not yet averaged


@dataclasses.dataclass
class Loop:
    stepper: SingleSteps | MultiSteps
    batches: Callable[[range], Generator[Batch, None, None]]
    validate: Callable[[Arrays], float | None] | None  # the validation part's SRCC
    steps: int
    validate_steps: int  # between two looks at the validation part
    select: str  # "best" or "last"
    checkpoint_seconds: float
    seed: int
    home: epath.Path  # the split's folder
    card: checkpoints.Card
    constants: Arrays  # stored with the model, though no step sees them
    state: State = dataclasses.field(init=False)
    selected: Arrays = dataclasses.field(init=False)
    progress: Progress = dataclasses.field(init=False)
    _pace: float = math.inf  # the seconds for each step of the last span, in the slowest process

    @property
    def folder(self) -> epath.Path:
        return self.home / "checkpoints"

    def run(self, start: State, description: str) -> tuple[Arrays, Progress]:
        """Returns the selected variables. They are the last, or the best in validation."""
        self._restore(start)
        if self.progress.finished:
            return self.selected, self.progress
        self.state = cluster.place(self.state, cluster.shardings()[0])
        todo, saved = range(self.progress.step, self.steps), time.monotonic()
        bar = progress(None, description, initial=todo.start, total=self.steps)
        scalars = scalar_writer(self.home / "tensorboard", todo.start)
        reading = contextlib.closing(self.batches(todo))
        with reading as batches, _deferred_signals() as caught, scalars as self._write, bar:
            spans, began = self._spans(todo.start), time.monotonic()
            for state, terms in self.stepper(self.state, batches, spans, self.steps, self.seed):
                pace = (time.monotonic() - began) / len(terms)
                self.state, losses = state, list(map(self._record, terms))
                bar.set_postfix(loss=losses[-1], refresh=False)
                bar.update(len(losses))
                self._select()
                overdue = time.monotonic() - saved >= self.checkpoint_seconds
                stop, due, self._pace = cluster.largest(bool(caught), overdue, pace)
                if stop or due or self.progress.finished:
                    self._save()
                    saved = time.monotonic()
                if stop:
                    step = self.progress.step
                    log.warning("Stopped and saved at step %d. The same command resumes.", step)
                    raise cluster.Stopped(128 + (caught[0] if caught else signal.SIGTERM))
                began = time.monotonic()
        return self.selected, self.progress

    def _spans(self, step: int) -> Iterator[range]:
        """The steps from `step` on, cut wherever the state may have to be validated or saved.

        The losses are looked at, and the processes agree whether to stop, only between two spans.
        """
        between = self.validate_steps if self.validate else self.steps
        while step < self.steps:
            longest = 1 if self.checkpoint_seconds < 1 else self.stepper.longest(self._pace)
            end = min(step + longest, (step // between + 1) * between, self.steps)
            yield range(step, end)
            step = end

    def _restore(self, start: State) -> None:
        self.state, self.selected, self.progress = start, {}, Progress()
        found, damaged = checkpoints.newest(self.folder, ("model", *State._fields, *MOMENTS))
        if found:
            card, groups = found
            self.progress, self.selected = Progress(**card["progress"]), dict(groups["model"])
            if not self.progress.finished:
                log.info("Resuming from step %d of %s", self.progress.step, self.home)
                self.state = State(dict(groups["variables"]), optimizer_state(card, groups))
                self._check_optimizer(start)
        self._saved_step = self.progress.step
        if len(set(steps := cluster.gather(self._saved_step))) > 1:
            raise UserError(
                f"The processes would start from the steps {steps} of {self.folder}. They need "
                "one workdir, on a file system that they share or on gs://."
            )
        for path in damaged if cluster.is_leader() else ():
            checkpoints.set_aside(path)

    def _check_optimizer(self, start: State) -> None:
        if self.state.optimizer.keys() != start.optimizer.keys():
            raise UserError(
                f"The optimizer's state in {self.folder} does not fit this version of Optax. "
                "Finish the run with the version that began it, or pass another --workdir."
            )

    def _record(self, terms: dict[str, Any]) -> float:
        now = self.progress
        now.step += 1
        now.finished = now.step == self.steps
        values = {name: float(value) for name, value in terms.items()}
        if broken := [name for name, value in values.items() if not math.isfinite(value)]:
            broken = [name for name in broken if name != "gradient"] or broken
            raise UserError(
                f"At step {now.step}, the term '{broken[0]}' is {values[broken[0]]}. Nothing of "
                f"that step was saved; the last good checkpoint, if any, is in {self.folder}. Try "
                "a lower optimizer.learning_rate, or optimizer.clip=1, in a new workdir."
            )
        del values["gradient"]
        loss = sum(values.values())
        now.pending.append({"loss": loss, **values})
        if now.finished or len(now.pending) >= self.steps / _LOGGED_POINTS:
            means = {
                k: float(np.mean([row[k] for row in now.pending])) for k in sorted(now.pending[0])
            }
            self._log(means)
            now.pending.clear()
        return loss

    def _log(self, values: dict[str, float]) -> None:
        self.progress.history.append({"step": self.progress.step, **values})
        self._write(self.progress.history[-1])

    def _select(self) -> None:
        now, srcc = self.progress, None
        if not (now.finished or (self.validate and now.step % self.validate_steps == 0)):
            return
        variables = jax.tree.map(np.array, self.state.variables)  # the next step reuses the buffers
        if self.validate and (srcc := self.validate(variables)) is not None:
            self._log({"validation_srcc": srcc})
        best = now.selected_srcc
        if self.select == "last" or best is None or (srcc is not None and srcc > best):
            self.selected, now.selected_step, now.selected_srcc = variables, now.step, srcc

    def _save(self) -> None:
        now = self.progress
        groups = {} if now.finished else {k: v for k, v in self.state._asdict().items() if v}
        model = self.selected if now.selected_step else self.state.variables
        card = {**self.card, "progress": dataclasses.asdict(now)}
        checkpoints.save(
            self.folder / str(now.step), card, {"model": self.constants | model, **groups}
        )
        if cluster.is_leader():
            checkpoints.prune(self.folder, [now.step] + [self._saved_step] * (not now.finished))
        self._saved_step = now.step
        cluster.barrier("pruned")


@contextlib.contextmanager
def _deferred_signals() -> Iterator[list[int]]:
    """Notes SIGTERM and Ctrl-C, so that the step can finish and be saved."""
    caught: list[int] = []
    handled = (signal.SIGTERM, signal.SIGINT)
    if threading.current_thread() is not threading.main_thread():
        yield caught
        return

    def note(number: int, frame: Any) -> None:
        if number == signal.SIGINT and caught:
            raise KeyboardInterrupt
        caught.append(number)

    previous = {number: signal.signal(number, note) for number in handled}
    try:
        yield caught
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler or signal.SIG_DFL)
