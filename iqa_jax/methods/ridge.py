"""Ridge regressions of the MOS, the SOS and the faults. Training only fits a Gaussian to them."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from flax import nnx

from iqa_jax import losses
from iqa_jax.errors import UsageError
from iqa_jax.labels import Labels
from iqa_jax.methods.base import Features, LossSpec, Method, ModelSpec, Task, Terms
from iqa_jax.methods.pooling import guarded, merge_views
from iqa_jax.methods.ridge_solver import FREE, Offsets, Ridge
from iqa_jax.methods.score_loss import score_terms
from iqa_jax.models.backbones.base import Backbone
from iqa_jax.models.base import Model
from iqa_jax.models.faults import fault_strengths
from iqa_jax.models.gaussian import Regression
from iqa_jax.models.gaussian_heads import RidgeHead
from iqa_jax.models.prediction import Prediction

_HARMLESS, _MANY = 0.02, 20  # a mean loss of score, and how many images it takes to know it
_PIVOT = 0.4  # the proxy label that `proxy_contrast` leaves as it is
_ALL_ALIKE = 1e-6  # a deviation of scores that is only rounding
_FAULTLESS = 0.72  # a real photo that people rate higher is taken to have no fault


def build(spec: ModelSpec, backbone: Backbone, rngs: nnx.Rngs) -> Model:
    keys = ("strength", "spread_strength", "fault_strength", "proxy_weight", "proxy_contrast")
    if not all(spec.arguments(*keys).values()):
        raise UsageError(f"Keep model.{', .'.join(keys)} above zero.")
    encoder, selector, guard = guarded(spec, backbone, only_selected=True)
    faults = bool(spec.task.proxies)
    return Model(encoder, RidgeHead(selector, spec.task.scale.levels, faults, guard))


def prepare(model: Model, spec: ModelSpec, labels: Labels, features: Features) -> None:
    if spec.model.guard:
        raise UsageError("A guard is trained by the config 'guard'. Here, leave model.guard off.")
    head, settings, x = model.head, spec.model, features()
    head.selection.fit(x)
    weights = _channel_weights(model.encoder.backbone, spec)
    head.selection.scale[...] *= weights[None, None, -x.shape[-1] :]
    x = head.selection.merge(x, None) - np.asarray(head.selection.mean[...])[None]
    x *= np.asarray(head.selection.scale[...])[None]
    database, x = labels.database, x.reshape(len(x), -1)
    proxy = np.isin(database, spec.task.proxies)
    ridge = Ridge(x)

    def fit(
        layer: Regression, targets: np.ndarray, *arguments: Any, level: Any = database == 0
    ) -> np.ndarray:
        """Returns what is left. The bias suits the images of `level`, if any has a target."""
        kernel, left = ridge.solve(targets, *arguments)
        known = ~np.isnan(targets[:, 0])
        bias = left[known & level if (known & level).any() else known].mean(0)
        layer.kernel[...], layer.bias[...] = jnp.asarray(kernel), jnp.asarray(bias)
        return left - bias

    # Scales of two databases cannot be compared, and proxy labels mostly within one picture.
    scales = Offsets(np.where(proxy, 0, database), FREE)
    pictures = Offsets(np.where(proxy, labels.reference, -1), settings.picture_freedom)
    alphas = settings.strength / np.where(proxy, settings.proxy_weight, 1)
    mos, harmless = _stretched(labels, proxy, spec), _harmless(labels, proxy)
    left = fit(head.solved.mos, mos[:, None], alphas, [scales, pictures], harmless)
    common, first = Offsets(np.zeros_like(database), FREE), (database == 0)[:, None]
    if settings.expert_strength and not first.all():
        expert, alpha = head.solved.expert, settings.expert_strength
        fit(expert.likeness, first.astype(float), alpha, [common], level=True)
        fit(expert.correction, np.where(first, left, np.nan), alpha, [common])
    if not np.isnan(spreads := _unusual_spreads(labels, spec.task)).all():
        fit(head.solved.spread, spreads[:, None], settings.spread_strength)
    if head.faults and proxy.any():
        fit(head.faults, _faults(labels, spec.task, proxy), settings.fault_strength, [common])


def _channel_weights(backbone: Backbone, spec: ModelSpec) -> np.ndarray:
    """By the third of its network's stages that a channel is of, and by that network."""
    settings, weights = spec.model, []
    for member in getattr(backbone, "members", [backbone]):
        stages, third = np.ones(len(member.widths)), len(member.widths) // 3
        stages[:third], stages[len(stages) - third :] = settings.early_weight, settings.late_weight
        weights.append(np.repeat(stages, member.widths))
    return np.concatenate([settings.first_weight * weights[0], *weights[1:]])


def _stretched(labels: Labels, proxy: np.ndarray, spec: ModelSpec) -> np.ndarray:
    """The MOS, with more contrast where it has less than the first database's raters would give."""
    mos = labels.mos + proxy * (spec.model.proxy_contrast - 1) * (labels.mos - _PIVOT)
    for database in np.setdiff1d(labels.database[~proxy], 0):
        own = mos[rows := labels.database == database]
        if _ALL_ALIKE < own.std() < spec.model.least_contrast:
            mos[rows] = own.mean() + (own - own.mean()) * spec.model.least_contrast / own.std()
    return mos


def _harmless(labels: Labels, proxy: np.ndarray) -> list[np.ndarray]:
    """For each change that costs next to nothing, weights for its mean gap from the originals.

    Good photos are mostly JPEGs, so a fit that was not held to this would reward a fine JPEG.
    """
    clean, gaps = proxy & (labels.distortion < 0), []
    for kind in np.unique(labels.distortion[proxy & ~clean]):
        changed = (
            proxy & (labels.distortion == kind) & np.isin(labels.reference, labels.reference[clean])
        )
        originals = clean & np.isin(labels.reference, labels.reference[changed])
        if changed.sum() >= _MANY:
            weights = changed / changed.sum() - originals / originals.sum()
            gaps += [weights] if abs(weights @ labels.mos) < _HARMLESS else []
    return gaps


def _unusual_spreads(labels: Labels, task: Task) -> np.ndarray:
    """The logarithm of each real SOS, less its database's parabola in the MOS."""
    spreads = np.full(len(labels.mos), np.nan)
    for database in np.setdiff1d(labels.database, task.without_sos):
        rows = labels.database == database
        powers, logarithm = np.vander(labels.mos[rows], 3), np.log(labels.sos[rows].clip(0.02))
        spreads[rows] = logarithm - powers @ np.linalg.lstsq(powers, logarithm)[0]
    return spreads


def _faults(labels: Labels, task: Task, proxy: np.ndarray) -> np.ndarray:
    """Known of generated damage, and of real photos that people found good."""
    names = np.array([*task.distortions, ""])[labels.distortion]
    targets = np.stack(list(map(fault_strengths, names, labels.level)))
    targets[~proxy & ((names != "") | (labels.mos <= _FAULTLESS))] = np.nan
    return targets


def loss(spec: LossSpec, prediction: Prediction, labels: Labels) -> Terms:
    """A database without votes or deviations teaches the MOS alone, and proxy labels nothing."""
    weights, task = spec.weights, spec.task
    proxy, bare = (
        jnp.isin(labels.database, jnp.array(n, int)) for n in (task.proxies, task.without_sos)
    )
    emd = losses.earth_movers(prediction.distribution, labels.distribution)
    return {
        "emd": weights.emd_weight * jnp.mean(~bare * emd),
        "sos": weights.sos_weight * jnp.mean(~bare * jnp.abs(prediction.sos - labels.sos)),
        **score_terms(weights, prediction, jnp.where(proxy, prediction.mos, labels.mos)),
    }


METHOD = Method(build, loss, prepare, condense=merge_views)
