"""Any of Optax's optimizers and schedules, against a plain Optax loop."""

import jax
import numpy as np
import optax
import pytest
from flax import nnx

import iqa_jax
from iqa_jax import Labels, models
from iqa_jax.training.batches import Batch
from iqa_jax.training.optimizers import check_optimizer
from iqa_jax.training.step import OptimizerSpec, initial_state, make_step
from tests.helpers import read_json, small_config
from tests.training.test_resuming import run_until

STEPS, RATE = 8, 0.05
_WARM = optax.warmup_cosine_decay_schedule(0, RATE, 2, STEPS)
SETTINGS = {
    "adam": (
        {"schedule": "cosine", "weight_decay": 0.1, "clip": 0.5},
        optax.chain(
            optax.clip_by_global_norm(0.5),
            optax.add_decayed_weights(0.1),
            optax.adam(optax.cosine_decay_schedule(RATE, STEPS)),
        ),
    ),
    "adamw": (
        {"schedule": "warmup_cosine_decay_schedule", "warmup": 0.25, "weight_decay": 0.1},
        optax.adamw(_WARM, weight_decay=0.1),
    ),
    "sgd": (
        {"options": "momentum=0.9, nesterov=True", "schedule": "linear_schedule"},
        optax.sgd(optax.linear_schedule(RATE, 0, STEPS), 0.9, nesterov=True),
    ),
    "rmsprop": (
        {"schedule": "exponential_decay", "schedule_options": "decay_rate=0.5,transition_steps=2"},
        optax.rmsprop(optax.exponential_decay(RATE, 2, 0.5)),
    ),
    "noisy_sgd": ({"options": "key=3"}, optax.noisy_sgd(RATE, key=3)),
    "contrib.adopt": ({}, optax.contrib.adopt(RATE)),
}


def config_of(**keys):
    keys = {"learning_rate": RATE, "schedule": "constant"} | keys
    return iqa_jax.load_config("dcq", {f"optimizer.{key}": value for key, value in keys.items()})


@pytest.mark.parametrize("name", SETTINGS)
def test_the_steps_are_those_of_a_plain_optax_loop(name):
    keys, theirs = SETTINGS[name]
    x, y = np.random.RandomState(0).rand(6, 1, 1, 3).astype("f"), np.linspace(0, 1, 6, dtype="f")
    model = models.Model(nnx.Linear(3, 1, rngs=nnx.Rngs(0)))
    spec = OptimizerSpec.of(config_of(name=name, **keys))
    step = make_step(model, lambda p, labels: {"mse": ((p.mos - labels.mos) ** 2).mean()}, spec)
    state = jax.tree.map(np.array, initial_state(model, spec))
    weights, their_state = dict(state.variables), theirs.init(state.variables)

    @jax.jit
    def their_step(w, their_state):
        def loss(w):
            return (((x[:, 0, 0] @ w["encoder.kernel"])[:, 0] + w["encoder.bias"] - y) ** 2).mean()

        updates, their_state = theirs.update(jax.grad(loss)(w), their_state, w)
        return optax.apply_updates(w, updates), their_state

    for number in range(STEPS):
        weights, their_state = their_step(weights, their_state)
        state, _ = step(state, Batch(x, Labels(y, *[None] * 5)), number, STEPS, 0)
    for key, expected in weights.items():
        np.testing.assert_allclose(state.variables[key], expected, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sgd", "lion"])  # the first has no state at all
def test_a_stopped_run_resumes_exactly(name, rated, tmp_path):
    keys = {"optimizer__name": name, "optimizer__schedule": "linear_schedule", "max_steps": 4}
    config = small_config(rated, **keys, checkpoint_seconds=0)
    run_until(2, config, tmp_path / "stopped")
    iqa_jax.train_and_evaluate(config, tmp_path / "stopped")
    iqa_jax.train_and_evaluate(small_config(rated, **keys), tmp_path / "whole")
    assert read_json(tmp_path / "stopped/metrics.json") == read_json(
        tmp_path / "whole/metrics.json"
    )


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"name": "adamm"}, "Did you mean 'adam"),
        ({"name": "sgd", "options": "momentun=0.9"}, "Did you mean 'momentum'"),
        ({"options": "b1=open('x')"}, "keyword arguments"),
        ({"options": "0.9"}, "keyword arguments"),
        ({"options": "learning_rate=1"}, "Set optimizer.learning_rate"),
        ({"schedule": "linear"}, "Unknown optimizer.schedule"),
        ({"schedule": "exponential_decay"}, "decay_rate.*schedule_options"),
        ({"schedule_options": "alpha=0.1"}, "takes no schedule_options"),
    ],
)
def test_a_mistake_is_named_before_any_work(keys, message):
    with pytest.raises(iqa_jax.UserError, match=message):
        check_optimizer(config_of(**keys).optimizer)
