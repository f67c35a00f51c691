"""A small form of each public module, with its input and its method's loss.

`python -m tests.models.public` checks each on a batch that is sharded over all devices.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from iqa_jax import Labels, load_config, losses, models
from iqa_jax.methods.building import build_loss
from tests.helpers import TASK

BATCH = 12  # three graphs, or three kinds of image, on four devices
_RNG = np.random.RandomState(0)
_VOTES = _RNG.dirichlet(np.ones(5), BATCH).astype("f")
_ROWS = np.arange(BATCH)
LABELS = Labels(_RNG.rand(BATCH).astype("f"), None, _VOTES, _ROWS % 2, _ROWS % 3 + 1, None)
GRAPH = models.label_graph(_VOTES, presence=0.2, tau=0.4)


@dataclasses.dataclass
class Case:
    build: Callable
    shape: tuple  # of one input
    loss: Callable  # of the module and its input
    modes: str = ""  # what training does otherwise: "noise", "statistics", both or neither
    # The parameters that get no gradient, as patterns, each with the reason.
    idle: dict = dataclasses.field(default_factory=dict)

    @property
    def inputs(self):
        """Images differ in brightness too, or all would pool to much the same."""
        rng = np.random.RandomState(1)
        brightness = rng.uniform(0.2, 1, (BATCH,) + (1,) * len(self.shape))
        return (brightness * rng.rand(BATCH, *self.shape)).astype("f")


def of_method(name, **keys):
    loss = build_loss(load_config(name, keys), TASK)
    return lambda model, x: sum(loss(model(x), LABELS).values())


def regression(module, x):
    """For a part that a method reads with layers of its own: each output against fixed targets."""
    outputs = jax.tree.leaves(getattr(module, "with_tokens", module)(x))
    return sum(jnp.mean((y - np.random.RandomState(2).rand(*y.shape)) ** 2) for y in outputs)


def earth_movers(module, x):
    return losses.earth_movers(nnx.softmax(module(x)), _VOTES).mean()


def resnet(rngs, stages=1):
    return models.ResNet([1] * stages, [16] * stages, False, 8, rngs=rngs)


def vgg(rngs):
    return models.VGG([1, 1, 1], [8, 8, 8], rngs=rngs)


def vit(rngs):
    return models.VisionTransformer(8, 1, 2, 16, patch=4, grid=4, rngs=rngs)


def _backbone(build, side=16, modes="", idle=None):
    return Case(build, (side, side, 3), regression, modes, idle or {})


_KEYS = "Softmax cancels a bias on the keys."
_NORMED = "Batch normalisation cancels a bias that reaches it through linear layers alone."
_IMAGE, _PATCHES = (16, 16, 3), (3, 32, 32, 3)
_GRAPHS = {"node_width": 32, "edge_width": 8}
_DFSS = of_method("dfss:paper")
_DCQ = of_method("dcq")

CASES = {
    "AlexNet": _backbone(lambda r: models.AlexNet([8] * 5, rngs=r), side=32),
    "ConcatenatedBackbones": _backbone(lambda r: models.ConcatenatedBackbones([vgg(r), vgg(r)])),
    "CvT": _backbone(
        lambda r: models.CvT((1, 1, 2), (8, 8, 8), (1, 1, 2), rngs=r),
        side=64,
        modes="noise statistics",
        idle={
            r".*key\.dense\.bias|stages\.[01].*key\.norm\.bias": _KEYS,
        },
    ),
    "DenseNet": _backbone(lambda r: models.DenseNet((1, 1), 4, 8, rngs=r), modes="statistics"),
    "MobileNet": _backbone(
        lambda r: models.MobileNet([4] * 19, rngs=r),
        side=64,
        modes="statistics",
        idle={r"stages\.3\.\d\.contract\.norm\.bias": _NORMED},
    ),
    "ResNet": _backbone(
        lambda r: models.ResNet([1, 1], [16, 32], True, 8, rngs=r), modes="statistics"
    ),
    "SigLIP": _backbone(
        lambda r: models.SigLIP(8, 1, 2, 16, patch=4, grid=4, rngs=r), idle={r".*key\.bias": _KEYS}
    ),
    "Swin": _backbone(lambda r: models.Swin((2,), (8,), (2,), window=2, rngs=r), modes="noise"),
    "VGG": _backbone(vgg),
    "VisionTransformer": _backbone(vit, idle={r".*key\.bias": _KEYS}),
    "PooledStages": _backbone(lambda r: models.PooledStages(vgg(r))),
    "GCNLabelMapper": Case(
        lambda r: models.GCNLabelMapper(8, GRAPH, hidden_features=8, rngs=r), (8,), earth_movers
    ),
    "GatedMemoryGCN": Case(
        lambda r: models.GatedMemoryGCN(8, width=8, rngs=r),
        (8,),
        earth_movers,
        "statistics",
        {r"short_term\.summary\.bias": _NORMED},
    ),
    "EdgeEmbeddingGraph": Case(
        lambda r: models.EdgeEmbeddingGraph(8, **_GRAPHS, rngs=r), (3, 8), regression
    ),
    "KLStatisticsHead": Case(
        lambda r: models.KLStatisticsHead(16, classes=TASK.classes, rngs=r),
        (5, 16),
        lambda head, x: _DFSS(head.predict, x),
    ),
    "Model": Case(
        lambda r: models.Model(nnx.Sequential(_flat, nnx.Linear(48, 1, rngs=r))), (2, 4, 4, 3), _DCQ
    ),
    "LabelMapperNetwork": Case(
        lambda r: models.LabelMapperNetwork(resnet(r), GRAPH, hidden_features=8, rngs=r),
        _IMAGE,
        of_method("gcn_mapper:paper"),
        "statistics",
    ),
    "RichIQA": Case(
        lambda r: models.RichIQA(
            vgg(r), hidden_features=8, memory_width=8, memory_weight=0.5, rngs=r
        ),
        _IMAGE,
        of_method("rich_iqa:paper"),
        "statistics",
        {r".*short_term\.summary\.bias": _NORMED},
    ),
    "GraphIQA": Case(
        lambda r: models.GraphIQA(vgg(r), **_GRAPHS, rngs=r),
        _IMAGE,
        of_method("graph_iqa:paper"),
        "noise",
    ),
    "GraphIQAPretraining": Case(
        lambda r: models.GraphIQAPretraining(vgg(r), **_GRAPHS, code_width=8, levels=3, rngs=r),
        _IMAGE,
        of_method("graph_iqa_pretrain:paper"),
        "noise",
    ),
    "DFSSIQA": Case(
        lambda r: models.DFSSIQA(width=2, feature_width=16, classes=TASK.classes, rngs=r),
        _PATCHES,
        _DFSS,
        "statistics",
        {r"encoder\.stages.*\.conv\.bias": _NORMED},
    ),
    "LinearRegressor": Case(lambda r: models.LinearRegressor(vgg(r), rngs=r), _IMAGE, _DCQ),
    "CNNIQA": Case(lambda r: models.CNNIQA(width=32, rngs=r), (2, *_IMAGE), _DCQ, "noise"),
    "DBCNN": Case(
        lambda r: models.DBCNN(vgg(r), width=8, rngs=r),
        (32, 32, 3),
        _DCQ,
        "statistics",
        {r".*second_stream\.convs.*bias": _NORMED},
    ),
    "HyperIQA": Case(
        lambda r: models.HyperIQA(resnet(r, 4), size=32, width=16, rngs=r),
        (32, 32, 3),
        _DCQ,
        "statistics",
    ),
    "MANIQA": Case(
        lambda r: models.MANIQA(vit(r), size=16, width=16, rngs=r),
        _IMAGE,
        _DCQ,
        "noise",
        {r".*(key|projections\.1)\.bias": _KEYS},
    ),
}


def _flat(images):
    return images.reshape(len(images), -1)


@nnx.jit
def forward(module, x):
    output = module(x)
    return jax.tree.leaves(
        output._replace(probes=None, extras=None)
        if isinstance(output, models.Prediction)
        else output
    )


def check_sharded(name):
    """In training mode, where batch statistics and graphs span the devices."""
    case, mesh = CASES[name], Mesh(jax.devices(), ("batch",))
    module = case.build(nnx.Rngs(0))
    whole = forward(nnx.clone(module), case.inputs)
    nnx.update(module, jax.device_put(nnx.state(module), NamedSharding(mesh, PartitionSpec())))
    sharded = forward(
        module, jax.device_put(case.inputs, NamedSharding(mesh, PartitionSpec("batch")))
    )
    for ours, expected in zip(sharded, whole, strict=True):
        assert len(ours.sharding.device_set) == jax.device_count()
        np.testing.assert_allclose(ours, expected, atol=1e-3 * np.abs(expected).max(), err_msg=name)


if __name__ == "__main__":
    for name in CASES:
        check_sharded(name)
    print(len(CASES), "modules on", jax.device_count(), "devices")
