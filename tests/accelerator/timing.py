"""Our speed on all local devices, through the code that the commands use."""

import itertools

import jax
import numpy as np
from flax import nnx

from iqa_jax import load_config
from iqa_jax.images.preprocessing import Preprocessing
from iqa_jax.labels import Labels
from iqa_jax.methods.building import build_loss, build_model
from iqa_jax.models.backbones.resnet import ResNet
from iqa_jax.models.backbones.vit import VisionTransformer
from iqa_jax.models.linear import LinearRegressor
from iqa_jax.nn.layers import set_precision
from iqa_jax.scoring.inference import Predictor
from iqa_jax.training import cluster
from iqa_jax.training.batches import Batch
from iqa_jax.training.multi_step import SingleSteps
from iqa_jax.training.step import OptimizerSpec, initial_state, make_step
from tests.accelerator.works import STEPS, images_a_second, pixels, sizes
from tests.helpers import TASK


def ours(small, precision):
    size = sizes(small)
    speeds = _scoring(size, precision), _training(size, precision)
    return dict(zip(size.names, speeds, strict=True))


def _scoring(size, precision):
    rngs = nnx.Rngs(0)
    model = LinearRegressor(VisionTransformer(**size.transformer, rngs=rngs), rngs=rngs)
    set_precision(model.encoder, precision)
    predictor = Predictor(model, Preprocessing(size=size.side))
    images = list(pixels(size.images, size.side)[:, None]) * jax.local_device_count()
    return images_a_second(lambda: list(predictor(images)), len(images))


def _training(size, precision):
    config = load_config("dcq:resnet50", {"precision": precision, "loss.score": "mse"})
    model = build_model(config, ResNet(**size.resnet, rngs=nnx.Rngs(0)), TASK, seed=0)
    spec, count = OptimizerSpec.of(config), size.batch * jax.local_device_count()
    batch = Batch(pixels(count, size.side)[:, None], Labels(np.linspace(0, 1, count), *[None] * 5))
    spans = SingleSteps(make_step(model, build_loss(config, TASK), spec))(
        cluster.place(initial_state(model, spec), cluster.shardings()[0]),
        itertools.repeat(batch),
        [range(start, start + STEPS) for start in range(0, 1000, STEPS)],
        1000,
        0,
    )
    return images_a_second(lambda: next(spans), STEPS * count)
