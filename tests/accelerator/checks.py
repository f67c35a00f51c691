"""The stages that check results. Each runs on whatever devices its process finds."""

import logging
import math
import platform
import re
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest import mock

import jax
import numpy as np
from flax import nnx

import iqa_jax
from iqa_jax.config import METHODS
from iqa_jax.methods.building import build_loss, build_model
from iqa_jax.models.base import Model
from iqa_jax.nn.arrays import named_arrays
from iqa_jax.nn.attention import has_fused_attention
from iqa_jax.nn.compiler import training_options
from iqa_jax.nn.layers import set_precision
from iqa_jax.nn.precision import full_precision, resolve_precision
from iqa_jax.runtime import WORKERS
from iqa_jax.training import cluster
from iqa_jax.training.loop import Loop
from iqa_jax.training.step import OptimizerSpec, make_objective
from iqa_jax.weights.backbones import load_backbone
from tests.helpers import BACKBONES, TASK, TINY, blank_batch, make_rated, picture, small_config
from tests.methods.seeded import seeded

_WITHOUT_GRADIENTS = ("brisque", "niqe")  # they are fitted in closed form, to their features
_CASES = TINY | {
    "distortion_classifier": ("dcq:second_stream", {"model__width": 8, "backbone__name": ""}),
    "guard": ("guard", {"backbone__name": str(BACKBONES / "dinov2")}),
    **{name: (name, {"backbone__name": ""}) for name in _WITHOUT_GRADIENTS},
}


def hardware():
    device, cpus = jax.local_devices()[0], Path("/proc/cpuinfo")
    names = re.findall(r"model name\s*: (.*)", cpus.read_text()) if cpus.exists() else []
    # Tiny networks spend their time compiling. On a CPU, XLA's older emitters take a third as long.
    quick = ["--xla_backend_optimization_level=0"]
    if jax.__version_info__ < (0, 11):  # XLA aborts on a flag that it no longer knows
        quick.append("--xla_cpu_use_fusion_emitters=false")
    return {
        "quick flags": quick,
        "platform": device.platform,
        "kind": device.device_kind,
        "devices": jax.local_device_count(),
        "runtime": " ".join(device.client.platform_version.split()),
        "host": f"{names[0] if names else platform.machine()}, {WORKERS} cores in use",
        "versions": f"iqa_jax {iqa_jax.__version__}, JAX {jax.__version__}",
        "auto": resolve_precision("auto"),
        "fused attention": has_fused_attention(),
    }


def _config(method, rated, devices, **keys):
    name, own = _CASES[method]
    size = math.lcm(own.get("batch_size", 8), devices)
    return small_config(rated, name, **own | {"batch_size": size} | keys)


def _batch(config):
    """Of unlike pictures with unlike scores, split over the devices."""
    blank, random = blank_batch(config), np.random.RandomState(0)
    count, views, *size, _ = blank.inputs.shape
    pixels = np.stack([picture(seed, size) for seed in range(count * views)])
    labels = blank.labels._replace(
        mos=random.uniform(0.2, 0.8, count),
        sos=random.uniform(0.1, 0.2, count),
        distribution=random.dirichlet(np.ones(5), count),
        distortion=random.randint(2, size=count),
    )
    batch = blank._replace(inputs=pixels.reshape(blank.inputs.shape), labels=labels)
    return cluster.place(batch, cluster.shardings()[1])


def _programs(method, devices):
    """For each precision, a lowered program and its arguments."""
    config = _config(method, "", devices, backbone__mode="tuned")
    backbone = load_backbone(config.backbone.name)[0] if config.backbone.name else None
    model, batch = build_model(config, backbone, TASK, seed=0), _batch(config)
    if method in _WITHOUT_GRADIENTS:
        encode = full_precision(lambda x: {"features": Model.encode(model, x[:, 0])})
        yield "float32", jax.jit(encode).lower(batch.inputs), (batch.inputs,)
        return
    variables = jax.device_get(named_arrays(model))
    for name in named_arrays(model, nnx.Param):  # a layer of zeros would pass on no gradient
        variables[name] = variables[name] + 0.05 * seeded(name, *variables[name].shape)
    variables, spec = cluster.place(variables, cluster.shardings()[0]), OptimizerSpec.of(config)
    for precision in ("float32", "bfloat16"):
        print(f"  {method} in {precision}, on {jax.default_backend()}", flush=True)
        set_precision(model.encoder, precision)
        objective = make_objective(model, build_loss(config, TASK), spec)

        def both(variables, batch, objective=objective):
            trained = {name: variables[name] for name in spec.trained(model)}
            found, (terms, _) = jax.grad(objective, has_aux=True)(
                trained, variables, batch, jax.random.key(0)
            )
            return {"loss": terms, "gradients": found}

        step = jax.jit(both, compiler_options=training_options())
        yield precision, step.lower(variables, batch), (variables, batch)


def gradients(devices):
    """Each method's loss terms and gradients, on one batch that so many `devices` can share."""

    def flat(tree):
        return np.concatenate([np.ravel(x) for x in jax.tree.leaves(tree)])

    with ThreadPoolExecutor(min(WORKERS, 4)) as pool:  # compiling takes most of the time
        programs = {
            (method, precision): (pool.submit(lowered.compile), arguments)
            for method in METHODS
            for precision, lowered, arguments in _programs(method, devices)
        }
    return {
        case: {name: flat(tree) for name, tree in program.result()(*arguments).items()}
        for case, (program, arguments) in programs.items()
    }


def resume(scratch):
    """Names what differs between a whole run and one that was stopped after its second step."""
    from iqa_jax.cli.common import keep_compilations
    from iqa_jax.devices import make_deterministic

    logging.disable(logging.WARNING)  # of course four steps learn nothing
    make_deterministic()
    keep_compilations()
    keys = {"max_steps": 4, "checkpoint_seconds": 0, "deterministic": True, "precision": "auto"}
    config = _config("dfss", make_rated(scratch / "rated"), jax.local_device_count(), **keys)
    config.select, save = "last", Loop._save

    def save_and_stop(loop):
        save(loop)
        if loop.progress.step == 2:
            raise KeyboardInterrupt

    def finish(workdir):
        iqa_jax.train_and_evaluate(config, workdir)
        arrays = named_arrays(iqa_jax.load(workdir).model)
        results = {name: np.asarray(array).tobytes() for name, array in arrays.items()}
        return results | {"predictions.csv": (workdir / "predictions.csv").read_bytes()}

    try:
        with mock.patch.object(Loop, "_save", save_and_stop):
            iqa_jax.train_and_evaluate(config, scratch / "stopped")
    except KeyboardInterrupt:
        whole, resumed = finish(scratch / "whole"), finish(scratch / "stopped")
        return [name for name in whole if whole[name] != resumed[name]]
    raise AssertionError("The run was not stopped.")
