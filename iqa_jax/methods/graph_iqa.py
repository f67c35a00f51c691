"""GraphIQA's second phase: regress scores from the nodes and edges of distortion graphs."""

from flax import nnx

from iqa_jax.errors import check_choice
from iqa_jax.labels import Labels
from iqa_jax.methods.base import Features, Method, ModelSpec
from iqa_jax.methods.pooling import fit_selector, pooling_of
from iqa_jax.methods.score_loss import score_loss
from iqa_jax.models.backbones.base import Backbone
from iqa_jax.models.base import Model
from iqa_jax.models.graph_iqa import GraphIQA
from iqa_jax.runtime import log


def build(spec: ModelSpec, backbone: Backbone, rngs: nnx.Rngs) -> Model:
    model = spec.model
    check_choice("model.gaussian_for", model.gaussian_for, ("all", "authentic"))
    return GraphIQA(
        backbone,
        pooling=pooling_of(spec, backbone),
        **spec.arguments("node_width", "edge_width", "node_layers", "edge_layers", "edges_from"),
        **spec.arguments("graph", "edge_summary", "use_nodes", "use_edges"),
        gaussian=model.gaussian and (model.gaussian_for == "all" or not spec.task.distortions),
        rngs=rngs,
    )


def prepare(model: Model, spec: ModelSpec, labels: Labels, features: Features) -> None:
    if spec.pretrained and not spec.cached and model.head.builder is not None:
        log.warning(
            "GraphIQA is training without its pretraining. To start from it, as the paper does, "
            "train the config graph_iqa_pretrain with the same preset, and set init to its workdir."
        )
    model.head.regressor.layers.layers[-1].kernel[...] *= spec.model.output_gain
    fit_selector(model, spec, labels, features)


METHOD = Method(build, score_loss, prepare)
