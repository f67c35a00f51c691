"""The host's side alone: with a network that costs nothing, the most that any device could get."""

import itertools
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

import iqa_jax
from benchmarks.inputs import Work
from iqa_jax.runtime import WORKERS

SIZE = (1024, 768)
# A few chunks of scoring; and of each preset's batches, one for each core or more.
IMAGES = 32 * max(4, WORKERS)


def _scoring_views() -> Any:
    return iqa_jax.load("default").preprocessing  # it opens no weights


def cutting(photos: Path) -> Work:
    views, files = _scoring_views(), sorted(photos.iterdir())

    def work() -> int:
        with ThreadPoolExecutor(WORKERS) as pool:
            return sum(map(len, pool.map(views, files)))

    return work


def scoring(photos: Path) -> Work:
    from flax import nnx

    from iqa_jax.scoring import inference

    class Costless(nnx.Module):
        def __call__(self, views: Any) -> Any:
            return views[:, 0, 0, 0]

    views = _scoring_views()
    inference._on_cpu = lambda: False
    scorer = iqa_jax.Scorer.from_model(iqa_jax.models.Model(Costless()), views)
    return lambda: len(scorer.score(photos))


def our_input(preset: str, photos: Path, keep: bool) -> Work:
    """One epoch. The race does not time the first."""
    from iqa_jax.databases.database import open_database
    from iqa_jax.databases.mixture import Mixture
    from iqa_jax.methods.base import find_method
    from iqa_jax.training.batches import RandomViews, training_batches

    config, table = iqa_jax.load_config(preset), photos.with_name(f"{photos.name}.csv")
    if not table.exists():
        table.write_text("image,mos\n" + "".join(f"{n}.jpg,{n}\n" for n in range(IMAGES)))
    scale = {"scale": f"0,{IMAGES}", "better": "higher"}
    database = Mixture([open_database("folder", path=str(photos), labels=str(table), **scale)])
    views = iqa_jax.Preprocessing(**config.views)
    load = RandomViews(database, views, config.input.memory_gb * keep)
    about = database.labels("auto", config.labels.a), np.arange(IMAGES)
    sampler, size = find_method(config.method).sampler, config.batch_size
    seeds = itertools.count()

    def work() -> int:
        batches = training_batches(
            load, *about, sampler, batch_size=size, seed=next(seeds), steps=range(IMAGES // size)
        )
        return sum(len(batch.inputs) for batch in batches)

    return work


def data_loader(preset: str, photos: Path) -> Work:
    """The same Pillow calls, as a PyTorch user would arrange them, with a worker for each core."""
    import torch

    config = iqa_jax.load_config(preset)
    views, rng = iqa_jax.Preprocessing(**config.views), np.random.default_rng(0)

    class Photos(torch.utils.data.Dataset):
        def __len__(self) -> int:
            return IMAGES

        def __getitem__(self, index: int) -> Any:
            with Image.open(photos / f"{index}.jpg") as image:
                return torch.from_numpy(np.ascontiguousarray(views.cut(image, rng))), index

    loader = torch.utils.data.DataLoader(
        Photos(),
        config.batch_size,
        shuffle=True,
        num_workers=WORKERS,
        persistent_workers=True,
        multiprocessing_context="fork",
    )
    return lambda: sum(len(pixels) for pixels, _ in loader)
