"""The host networks of the DCQ loss (Yuan and Wang 2024). The loss is in `iqa_jax.losses`."""

from typing import Any

from flax import nnx

from iqa_jax.errors import UsageError, check_choice
from iqa_jax.labels import Labels
from iqa_jax.methods.base import Features, Method, ModelSpec
from iqa_jax.methods.pooling import fit_selector, pooling_of
from iqa_jax.methods.score_loss import score_loss
from iqa_jax.models.backbones.base import Backbone
from iqa_jax.models.base import Model
from iqa_jax.models.cnniqa import CNNIQA
from iqa_jax.models.dbcnn import DBCNN
from iqa_jax.models.hyper_iqa import HyperIQA
from iqa_jax.models.linear import LinearRegressor
from iqa_jax.models.maniqa import MANIQA
from iqa_jax.nn.arrays import fill, named_arrays
from iqa_jax.nn.layers import Dense
from iqa_jax.weights.backbones import load_backbone


def build(spec: ModelSpec, backbone: Backbone, rngs: nnx.Rngs) -> Model:
    host, size = spec.model.host, spec.views.size
    hosts = {
        "linear": lambda: LinearRegressor(backbone, pooling=pooling_of(spec, backbone), rngs=rngs),
        "cnniqa": lambda: CNNIQA(**spec.arguments("width", "dropout", "contrast"), rngs=rngs),
        "dbcnn": lambda: DBCNN(backbone, width=spec.model.width, rngs=rngs),
        "hyper_iqa": lambda: HyperIQA(backbone, size=size, width=spec.model.width, rngs=rngs),
        "maniqa": lambda: MANIQA(
            backbone,
            size=size,
            **spec.arguments("width", "swin_factor", "dropout", "weigh_views", "straight_through"),
            rngs=rngs,
        ),
    }
    check_choice("model.host", host, hosts)
    if backbone is None and host != "cnniqa":
        raise UsageError(f"The host '{host}' needs a backbone. Set backbone.name.")
    if backbone is not None and host == "cnniqa":
        raise UsageError("CNNIQA has its own network. Leave backbone.name empty.")
    return hosts[host]()


def _last_layers(encoder: Any, host: str) -> list[Dense]:
    """Those of the hosts whose first scores grow with the size of the backbone's features."""
    if host == "hyper_iqa":
        return [encoder.target[-1].weights, encoder.target[-1].bias]
    return [encoder.score.second, encoder.weight.second] if host == "maniqa" else []


def prepare(model: Model, spec: ModelSpec, labels: Labels, features: Features) -> None:
    if spec.model.host == "linear":
        fit_selector(model, spec, labels, features)
    for layer in _last_layers(model.encoder, spec.model.host):
        layer.kernel[...] *= spec.model.output_gain
    if spec.model.host != "dbcnn" or spec.model.second_stream == "random":
        return
    if spec.model.second_stream:
        try:
            fill(
                model.encoder.second_stream,
                named_arrays(load_backbone(spec.model.second_stream)[0]),
            )
        except ValueError as error:
            raise UsageError(
                f"model.second_stream must be an S-CNN of model.width: {error}"
            ) from error
    elif spec.pretrained:
        raise UsageError(
            "DBCNN's second stream needs weights. Set model.second_stream to its authors' "
            "scnn.pkl, or to 'random'; or pretrain it with the config dcq:second_stream, and set "
            "init to that workdir."
        )


METHOD = Method(build, score_loss, prepare)
