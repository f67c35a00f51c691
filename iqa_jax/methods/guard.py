"""Solves a guard for the ridge model that `init` names, and leaves that model as it is."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from flax import nnx

from iqa_jax.errors import UsageError
from iqa_jax.labels import Labels
from iqa_jax.methods import ridge
from iqa_jax.methods.base import Features, ModelSpec
from iqa_jax.methods.ridge_solver import FREE, Offsets, Ridge
from iqa_jax.models.backbones.base import Backbone
from iqa_jax.models.base import Model, all_views
from iqa_jax.models.gaussian import Regression
from iqa_jax.models.guard import SIGNS

_OVERLAYS = ("caption", "sticker")


def build(spec: ModelSpec, backbone: Backbone, rngs: nnx.Rngs) -> Model:
    settings = spec.arguments("guard", "sign_strength", "nudge_strength", "anchor_strength")
    if not all(settings.values()):
        raise UsageError(f"Keep model.{', .'.join(settings)} on, and above zero.")
    return ridge.build(spec, backbone, rngs)


def prepare(model: Model, spec: ModelSpec, labels: Labels, features: Features) -> None:
    head, guard, settings = model.head, model.head.guard, spec.model
    if not head.solved.mos.kernel[...].any():
        raise UsageError("A guard needs a model to guard. Set init to a ridge model's run.")
    kinds = np.array([*spec.task.distortions, ""])[labels.distortion]
    under, _, over = np.char.partition(kinds, "+").T
    shown = {name: kinds == name for name in SIGNS} | {"overlay_on_blur": np.isin(over, _OVERLAYS)}
    if not all(rows.any() for rows in shown.values()):
        raise UsageError("A guard learns from the database local_damage. Name it in data7.")

    pools = features()
    guard.selection.fit(guard.own(pools))
    scores, x = np.zeros(len(pools), np.float32), np.zeros((len(pools), guard.selection.size), "f")
    for rows in np.array_split(np.arange(len(pools)), len(pools) // 256 + 1):
        mask = all_views(batch := jnp.asarray(pools[rows]))
        scores[rows] = head.solved.score(head.selection(batch, mask).reshape(len(rows), -1))
        x[rows] = guard.selection(guard.own(batch), mask).reshape(len(rows), -1)
    solver, common = Ridge(x), Offsets(np.zeros(len(x), int), FREE)

    def fit(layer: Regression, targets: np.ndarray, alpha: float | np.ndarray) -> None:
        kernel, left = solver.solve(targets, alpha, [common])
        layer.kernel[...], layer.bias[...] = jnp.asarray(kernel), jnp.asarray(np.nanmean(left, 0))

    fit(guard.signs, np.stack(list(shown.values()), 1).astype(float), settings.sign_strength)

    # A blurred photo under an overlay may score what it scores without.
    bare = dict(zip(zip(labels.reference, kinds, strict=True), scores, strict=True))
    without = np.array([bare.get(key, np.nan) for key in zip(labels.reference, under, strict=True)])
    blurred = np.isin(under, under[shown["overlay_on_blur"]]) & np.isin(over, ["", *_OVERLAYS])
    fit(guard.ceiling, np.where(blurred, without, np.nan)[:, None], settings.sign_strength)

    # What the model misses in the first database, on its own scale. Other scores should stay.
    first = labels.database == 0
    slope, intercept = np.polyfit(scores[first], labels.mos[first], 1)
    missed = np.where(first & (slope > 0), (labels.mos - intercept) / slope - scores, 0)
    alphas = np.where(first, settings.nudge_strength, settings.anchor_strength)
    fit(guard.nudge, missed[:, None], alphas)


METHOD = dataclasses.replace(ridge.METHOD, build=build, prepare=prepare)
