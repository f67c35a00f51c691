"""Scalars for TensorBoard."""

import contextlib
import tempfile
from collections.abc import Callable, Iterator

from etils import epath
from tensorboardX import SummaryWriter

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
    remote = "://" in str(folder)
    with tempfile.TemporaryDirectory() as spool:
        local = spool if remote else str(folder)
        writer = SummaryWriter(local, purge_step=first_step + 1, filename_suffix=f".{first_step}")

        def write(point: Point) -> None:
            for name in point.keys() - {"step"}:
                writer.add_scalar(name, point[name], point["step"])

        try:
            yield write
        finally:
            writer.close()
            for file in epath.Path(spool).iterdir():
                folder.mkdir(parents=True, exist_ok=True)
                (folder / file.name).write_bytes(file.read_bytes())
