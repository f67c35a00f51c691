"""Recipes for the trainer: each turns a config's sections into a model, a loss and a sampler.

These names are what a method of your own is made of. `iqa_jax.register_method` adds it.

Example:
    >>> from iqa_jax import methods, models
    >>> def build(spec, backbone, rngs):
    ...     return models.LinearRegressor(backbone, rngs=rngs)
    >>> method = methods.Method(build, methods.score_loss)
    >>> method.per_database
    ()
"""

from iqa_jax.methods.base import LossSpec, Method, ModelSpec, Task
from iqa_jax.methods.sampling import Draw
from iqa_jax.methods.score_loss import score_loss

__all__ = ["Draw", "LossSpec", "Method", "ModelSpec", "Task", "score_loss"]
