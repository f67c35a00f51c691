"""Scalars for TensorBoard."""

import contextlib
import tempfile
import time
from collections.abc import Callable, Iterator

from etils import epath
from tensorboardX.event_file_writer import EventsWriter
from tensorboardX.proto.event_pb2 import Event, SessionLog
from tensorboardX.summary import scalar

from iqa_jax.checkpoints import storage
from iqa_jax.training import cluster

Point = dict[str, float]  # "step", and values by name


@contextlib.contextmanager
def scalar_writer(folder: epath.Path, first_step: int) -> Iterator[Callable[[Point], None]]:
    """TensorBoard hides what an interrupted run wrote after `first_step`.

    Events for an object store are uploaded when the split ends or stops.
    """
    if not cluster.is_leader():
        yield lambda point: None
        return
    remote = storage.is_remote(folder)
    with tempfile.TemporaryDirectory() as spool:
        storage.make_folder(folder)
        # SummaryWriter would meet a full disk in a thread of its own, out of our reach.
        writer = EventsWriter(f"{spool if remote else folder}/events", f".{first_step}")
        writer.write_event(Event(step=first_step + 1, session_log={"status": SessionLog.START}))

        def write(point: Point) -> None:
            for name in point.keys() - {"step"}:
                summary = scalar(name, point[name])
                writer.write_event(
                    Event(wall_time=time.time(), step=point["step"], summary=summary)
                )
            writer.flush()

        try:
            yield write
        finally:
            writer.close()
            for file in epath.Path(spool).iterdir():
                storage.write(folder / file.name, file.read_bytes())
