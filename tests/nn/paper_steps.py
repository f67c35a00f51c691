"""Prints each `paper` step's operations and compiled memory: python -m tests.nn.paper_steps"""

from flax import nnx

from iqa_jax import load_config
from iqa_jax.config import config_names
from iqa_jax.methods.building import build_loss
from iqa_jax.training.step import OptimizerSpec, initial_state, make_step
from tests.helpers import TASK, abstract_model, blank_batch

_WITHOUT_PAPER = ("adapt", "blend", "brisque", "guard", "niqe", "ridge")
PAPERS = [name for name in config_names() if name not in _WITHOUT_PAPER]


def paper_step(name, **keys):
    """The step at full size in bfloat16, and arguments for it that hold no weights."""
    keys["precision"] = "bfloat16"
    config, model = load_config(f"{name}:paper", keys), abstract_model(f"{name}:paper", **keys)
    state = nnx.eval_shape(lambda model: initial_state(model, OptimizerSpec.of(config)), model)
    return make_step(model, build_loss(config, TASK), OptimizerSpec.of(config)), (
        state,
        blank_batch(config),
        0,
        1,
        0,
    )


if __name__ == "__main__":
    for name in PAPERS:
        step, arguments = paper_step(name)
        lowered = step.lower(*arguments)
        memory = lowered.compile({"xla_backend_optimization_level": 0}).memory_analysis()
        gigabytes = (memory.argument_size_in_bytes + memory.temp_size_in_bytes) / 1e9
        print(f"{name}: {lowered.cost_analysis()['flops'] / 1e9:.0f} GFLOP, {gigabytes:.1f} GB")
