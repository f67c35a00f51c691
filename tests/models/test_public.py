"""Every public module is an ordinary Flax module."""

import doctest
import inspect
import re

import jax
import numpy as np
import optax
import orbax.checkpoint.experimental.v1 as ocp
import pytest
from flax import nnx

from iqa_jax import models
from iqa_jax.nn.arrays import named_arrays
from tests.helpers import parameters
from tests.models.public import CASES, forward, vgg
from tests.training.processes import finish, started

PUBLIC = {name: getattr(models, name) for name in models.__all__}
WHOLE = {
    name
    for name, x in PUBLIC.items()
    if inspect.isclass(x) and issubclass(x, (models.Model, models.Backbone, models.PooledStages))
}


def same(first, second):
    return all(map(np.array_equal, jax.tree.leaves(first), jax.tree.leaves(second)))


def test_no_public_module_is_left_out():
    modules = {n for n, x in PUBLIC.items() if inspect.isclass(x) and issubclass(x, nnx.Module)}
    assert set(CASES) == modules - {"Backbone"}  # which is abstract


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_a_public_module_is_an_ordinary_flax_module(name, tmp_path):
    case = CASES[name]
    module, x = case.build(nnx.Rngs(0)), case.inputs
    assert type(module) is PUBLIC[name]

    @nnx.jit
    def step(module, optimizer):
        loss, gradients = nnx.value_and_grad(case.loss)(module, x)
        optimizer.update(module, gradients)
        return loss, gradients

    # Training: every parameter gets a gradient, and the optimizer follows it.
    module.train()
    weights, statistics = named_arrays(module, nnx.Param), named_arrays(module, nnx.BatchStat)
    twin = nnx.clone(module)
    loss, gradients = step(module, nnx.Optimizer(module, optax.sgd(1e-3), wrt=nnx.Param))
    gradients = {".".join(map(str, k)): np.array(g[...]) for k, g in nnx.to_flat_state(gradients)}
    sizes = {key: np.abs(gradient).max() for key, gradient in gradients.items()}
    assert np.isfinite([loss, *sizes.values()]).all() and sizes.keys() == weights.keys()
    idle = {key for key in sizes if any(re.fullmatch(pattern, key) for pattern in case.idle)}
    largest = max(sizes.values())
    assert not {key: sizes[key] / largest for key in idle if sizes[key] > 1e-4 * largest}
    assert not {
        key: sizes[key] / largest for key in sizes.keys() - idle if sizes[key] < 1e-8 * largest
    }
    for key, after in named_arrays(module, nnx.Param).items():
        np.testing.assert_allclose(after, weights[key] - 1e-3 * gradients[key], 1e-5, 1e-7)
    assert same(statistics, named_arrays(module, nnx.BatchStat)) != ("statistics" in case.modes)
    assert same(forward(twin, x), forward(twin, x)) != ("noise" in case.modes)

    # Evaluation: nothing is drawn or changed, and no image's result depends on the others.
    module.eval()
    before, expected = named_arrays(module), forward(module, x)
    graph, state = nnx.split(module)
    pure = jax.jit(lambda state, x: forward(nnx.merge(graph, state), x))
    assert same(forward(module, x), expected) and same(named_arrays(module), before)
    for found, wanted in zip(
        pure(state, np.concatenate([x[:1], 1 - x[1:]])), expected, strict=True
    ):
        np.testing.assert_allclose(found[0], wanted[0], atol=1e-5)
        assert not np.array_equal(found[1:], wanted[1:])

    # Orbax restores it into a module that was built without any array.
    ocp.save(tmp_path / "saved", state)
    restored = nnx.eval_shape(lambda: case.build(nnx.Rngs(1)))
    assert all(isinstance(x, jax.ShapeDtypeStruct) for x in jax.tree.leaves(nnx.state(restored)))
    nnx.update(restored, ocp.load(tmp_path / "saved", nnx.state(restored)))
    restored.eval()
    assert same(forward(restored, x), expected)


@pytest.mark.slow
def test_a_batch_may_be_sharded_over_four_devices():
    with started(["tests.models.public"], devices=4) as process:
        assert f"{len(CASES)} modules on 4 devices" in finish(process)[0]


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name, x in PUBLIC.items() if ">>>" in x.__doc__])
def test_the_references_examples_hold(name):
    (example,) = doctest.DocTestFinder(recurse=False).find(PUBLIC[name], globs={})

    def check():
        assert doctest.DocTestRunner().run(example).failed == 0

    if name in WHOLE:
        jax.eval_shape(check)  # their examples show only shapes
    else:
        check()


def test_each_network_has_an_example():
    assert {name for name in WHOLE if ">>>" not in PUBLIC[name].__doc__} == {"Model", "Backbone"}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "count"),
    [
        (lambda r: models.ResNet(rngs=r), 23_508_032),
        (lambda r: models.RichIQA(models.CvT(rngs=r), rngs=r), 32_212_762),
        (lambda r: models.GraphIQA(models.ResNet(rngs=r), rngs=r), 40_984_738),
        (lambda r: models.DFSSIQA(rngs=r), 10_791_103),
        (lambda r: models.DBCNN(models.VGG(rngs=r), rngs=r), 15_311_345),
        (lambda r: models.HyperIQA(models.ResNet(rngs=r), rngs=r), 27_375_369),
        (lambda r: models.EdgeEmbeddingGraph(2048, rngs=r), 12_589_056 + 2_654_208),
        (lambda r: models.GatedMemoryGCN(640, rngs=r), 167_296 + 395_093),
    ],
)
def test_the_defaults_make_the_published_networks(build, count):
    assert parameters(nnx.eval_shape(lambda: build(nnx.Rngs(0)))) == count


@pytest.mark.parametrize("levels", [2, 10])
def test_any_number_of_quality_levels(levels):
    graph = models.label_graph(np.random.RandomState(0).multinomial(20, [1 / levels] * levels, 8))
    np.testing.assert_allclose(graph.sum(1), 1)

    def distributions(images):
        rngs = nnx.Rngs(0)
        networks = (
            models.LabelMapperNetwork(vgg(rngs), graph, rngs=rngs),
            models.RichIQA(vgg(rngs), levels=levels, rngs=rngs),
        )
        return [network(images).distribution for network in networks]

    assert [x.shape for x in jax.eval_shape(distributions, np.zeros((3, 16, 16, 3), "f"))] == [
        (3, levels)
    ] * 2
    certain = models.Prediction.of_distribution(
        np.eye(levels), models.prediction.level_scores(levels)
    )
    np.testing.assert_allclose(certain.mos, np.linspace(0, 1, 2 * levels + 1)[1::2], atol=1e-6)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda r: vgg(r)(np.zeros((1, 16, 16, 3), np.uint8)), "Divide by 255"),
        (lambda r: models.Model(nnx.identity)(np.zeros((1, 3, 16, 16))), "height, width, 3"),
        (lambda r: models.Model(nnx.identity)(np.zeros((1, 4, 4, 3))), "Give the model a head"),
        (
            lambda r: models.Model(nnx.identity, lambda x, mask: x)(np.zeros((1, 4, 4, 3))),
            "one score for each image",
        ),
        (lambda r: models.label_graph([[0.0, 0.0]]), "some for every image"),
        (lambda r: models.GCNLabelMapper(8, np.ones((9, 5)), rngs=r), "must be square"),
        (lambda r: models.LabelMapperNetwork(vgg(r), np.eye(5), levels=4, rngs=r), "has 5 levels"),
        (
            lambda r: models.LinearRegressor(
                vgg(r), pooling=models.Pooling(("class_token",)), rngs=r
            ),
            "Unknown statistic",
        ),
    ],
)
def test_a_mistake_is_named(mistake, message):
    with pytest.raises(ValueError, match=message):
        nnx.eval_shape(lambda: mistake(nnx.Rngs(0)))
