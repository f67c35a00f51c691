"""Saves each method's loss terms and gradients on one batch, on whatever devices there are.

python -m tests.training.gradients RATED OUTPUT [COORDINATOR PROCESSES PROCESS]
"""

import sys

import jax
import numpy as np
from flax import nnx

from iqa_jax.cli.common import keep_compilations
from iqa_jax.databases.database import open_database
from iqa_jax.databases.mixture import Mixture
from iqa_jax.methods.building import build_model
from iqa_jax.training import cluster
from iqa_jax.training.batches import training_batches
from iqa_jax.training.cluster.initialization import joined
from iqa_jax.training.cluster.launchers import find_launch
from iqa_jax.training.step import OptimizerSpec, initial_state, make_objective
from iqa_jax.training.trainer import Trainer
from tests.helpers import TINY, tiny_config


def gradients(rated, method):
    # A random start, so that no gradient is zero by construction.
    keys = {"model__zero_start": False} if method == "gcn_mapper" else {}
    config = tiny_config(rated, method, **keys)
    trainer = Trainer(config, Mixture([open_database("folder", path=rated)]))
    model = build_model(config, nnx.clone(trainer.backbone), trainer.task, seed=0)
    load = trainer.views
    if trainer.cached:
        features, model.encoder = trainer.features(model), None
        load = lambda row, rng: features[row]  # noqa: E731
    shard = jax.process_index(), jax.process_count()
    options = {"batch_size": config.batch_size, "seed": 0, "steps": range(1), "shard": shard}
    (batch,) = training_batches(
        load, trainer.labels, np.arange(60), trainer.method.sampler, **options
    )
    replicated, by_row = cluster.shardings()
    state = cluster.place(initial_state(model, OptimizerSpec.of(config)), replicated)
    trained = {name: state.variables[name] for name in OptimizerSpec.of(config).trained(model)}
    step = jax.jit(
        jax.grad(make_objective(model, trainer.loss, trainer.optimizer_spec), has_aux=True),
        out_shardings=replicated,
    )
    found, (terms, variables) = step(
        trained, state.variables, cluster.place(batch, by_row), jax.random.key(0)
    )
    groups = {"gradients": found, "terms": terms, "variables": variables}
    return {
        f"{method} {name}": np.concatenate([np.ravel(array) for array in group.values()])
        for name, group in groups.items()
    }


def of_all_methods(rated):
    return {name: array for method in TINY for name, array in gradients(rated, method).items()}


if __name__ == "__main__":
    rated, output, *hosts = sys.argv[1:]
    keep_compilations()
    with joined(find_launch({}, hosts[0], *map(int, hosts[1:])) if hosts else None):
        found = of_all_methods(rated)
    if cluster.is_leader():
        np.savez(output, devices=jax.device_count(), **found)
