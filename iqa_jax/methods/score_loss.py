"""The loss on the MOS. Every method takes any of them, by `loss.score`."""

import functools
from collections.abc import Callable

from jaxtyping import Array
from ml_collections import ConfigDict

from iqa_jax import losses
from iqa_jax.errors import check_choice
from iqa_jax.labels import Labels
from iqa_jax.methods.base import LossSpec, Terms
from iqa_jax.models.prediction import Prediction


def score_terms(loss: ConfigDict, prediction: Prediction, target: Array) -> Terms:
    """`loss` is the config's section. Only the first `len(target)` predictions count."""
    mos = (prediction.extras or {}).get("mapped", prediction.mos)[: len(target)]
    floored = functools.partial(functools.partial, floor=0.01 * loss.scale)
    choices: dict[str, dict[str, tuple[float, Callable[[Array, Array], Array]]]] = {
        "mse": {"mse": (1, losses.mean_squared)},
        "l1": {"l1": (1, losses.mean_absolute)},
        "dcq": {
            "mse": (loss.dcq.mse, losses.mean_squared),
            "qdc": (loss.dcq.qdc, losses.quantitative_discrepancy),
            "qac": (loss.dcq.qac, losses.qualitative_alignment),
        },
        "range_norm_in_norm": {"norm_in_norm": (1, floored(losses.range_norm_in_norm))},
        "norm_in_norm": {"norm_in_norm": (1, floored(losses.norm_in_norm))},
        "rank_net": {"rank_net": (1, losses.rank_net)},
        "monotonicity": {"monotonicity": (1, losses.monotonicity)},
        "plcc": {"plcc": (1, floored(losses.plcc))},
        "linearity": {"linearity": (1, floored(losses.plcc))},
        "plcc_srcc": {"plcc": (1, floored(losses.plcc)), "srcc": (1, floored(losses.soft_srcc))},
    }
    check_choice("loss.score", loss.score, choices)
    return {
        name: loss.score_weight * weight * function(loss.scale * mos, loss.scale * target)
        for name, (weight, function) in choices[loss.score].items()
    }


def score_loss(spec: LossSpec, prediction: Prediction, labels: Labels) -> Terms:
    """Computes the loss on the MOS that the config's `loss.score` names.

    It is a method's whole loss, where that has no other terms.

    Args:
        spec: Its `weights` choose and scale the loss.
        prediction: The model's, with `mos` of shape (batch,).
        labels: The batch's, with `mos` of shape (batch,).

    Returns:
        Scalar terms by name.
    """
    return score_terms(spec.weights, prediction, labels.mos)
