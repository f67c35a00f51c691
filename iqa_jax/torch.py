"""A quality model as a loss for PyTorch, with gradients from JAX.

PyTorch is optional, and only this module imports it. Import this module before any other use of
JAX, so that JAX takes a GPU's memory as it needs it, and leaves the rest to PyTorch.
"""

import functools
import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

import iqa_jax
from iqa_jax.devices import take_gpu_memory_as_needed
from iqa_jax.errors import UserError, check_choice
from iqa_jax.scoring.scorer import Scorer

try:
    import torch
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "iqa_jax.torch needs PyTorch. Install it with `pip install torch`.", name="torch"
    ) from error

__all__ = ["QualityLoss"]

take_gpu_memory_as_needed()  # PyTorch needs its share


class QualityLoss(torch.nn.Module):
    """Measures how far images fall short of the best score that a quality model can give.

    An image's loss is `(best - MOS) / (best - worst)`, so 0 is best and 1 is worst. The model is
    frozen and stays in JAX: this module has no parameters, and adds nothing to a `state_dict`. It
    computes in float32, also under autocast, and compiles once for each shape of its input.

    A model cannot judge what was optimised against it. Use this beside a loss for fidelity, and
    report another metric.

    Example:
        ```python
        quality = QualityLoss("fast")
        loss = torch.nn.functional.l1_loss(output, target) + 0.05 * quality(output.clamp(0, 1))
        ```

    Args:
        checkpoint: What `iqa_jax.load` takes, such as "fast" or a workdir; or a `Scorer`.
        viewing_size: The shorter side that larger images are judged at, or "native". By default it
            is the model's own.
        reduction: "mean" or "sum" over the batch, or "none" for each image's loss.
    """

    def __init__(
        self,
        checkpoint: str | os.PathLike[str] | Scorer | None = None,
        *,
        viewing_size: int | str | None = None,
        reduction: str = "mean",
    ):
        super().__init__()
        check_choice("reduction", reduction, ("mean", "sum", "none"))
        if not isinstance(checkpoint, Scorer):
            checkpoint = iqa_jax.load(checkpoint, viewing_size=viewing_size)
        elif viewing_size is not None:
            raise UserError("A Scorer has its viewing size already. Give it to iqa_jax.load.")
        self.reduction = reduction
        self._run = _bridge(checkpoint)

    @torch.compiler.disable
    def forward(self, images: torch.Tensor) -> torch.Tensor:
        """Computes the loss, which can be differentiated once with respect to the images.

        Args:
            images: sRGB floats on 0..1, of the shape (..., 3, height, width).

        Returns:
            A float32 scalar on the images' device; or without a reduction, the shape (...).
        """
        if not (
            isinstance(images, torch.Tensor)
            and images.is_floating_point()
            and images.shape[-3:-2] == (3,)
            and images.numel()
        ):
            given = f"{getattr(images, 'dtype', '')} {tuple(getattr(images, 'shape', ()))}".strip()
            raise UserError(
                "QualityLoss takes a tensor of floats on 0..1, of the shape (..., 3, height, "
                f"width); not {type(images).__name__} {given}."
            )
        pixels = images.float()
        if torch.is_grad_enabled() and pixels.requires_grad:
            losses = _WithGradient.apply(pixels, self._run)
        else:
            (losses,) = self._run(pixels, False)
        # NaN pixels pass, since that is how a gradient scaler learns of an overflow.
        if losses.isnan().any() and pixels.isfinite().all():
            low, high = pixels.detach().aminmax()
            raise UserError(
                f"QualityLoss takes floats on 0..1, not on {low:g}..{high:g}. Undo any "
                "normalisation, or pass images.clamp(0, 1)."
            )
        return losses if self.reduction == "none" else getattr(losses, self.reduction)()


def _bridge(scorer: Scorer) -> Callable[[torch.Tensor, bool], list[torch.Tensor]]:
    """A function from pixels to each image's loss and, if asked for, its gradient."""
    worst, best = scorer.scale

    def compute(pixels: jax.Array, with_gradient: bool) -> list[jax.Array]:
        def losses(pixels: jax.Array) -> jax.Array:
            return (best - scorer.apply(jnp.moveaxis(pixels, -3, -1))) / (best - worst)

        if not with_gradient:
            return [losses(pixels)]
        # Each image's loss depends on that image alone, so one pass gives all of their gradients.
        values, pull_back = jax.vjp(losses, pixels)
        return [values, *pull_back(jnp.ones_like(values))]

    @functools.cache
    def compiled(shape: tuple[int, ...], with_gradient: bool) -> Callable[[jax.Array], Any]:
        """With the weights as arguments: `jit` alone would copy them into each shape's program."""
        pixels = jax.ShapeDtypeStruct(shape, jnp.float32)
        traced = jax.make_jaxpr(compute, static_argnums=1)(pixels, with_gradient)
        program = jax.jit(functools.partial(jax.core.eval_jaxpr, traced.jaxpr))
        return functools.partial(program, traced.consts)

    def run(pixels: torch.Tensor, with_gradient: bool) -> list[torch.Tensor]:
        outputs = compiled(tuple(pixels.shape), with_gradient)(_to_jax(pixels))
        return [_to_torch(output, pixels.device) for output in outputs]

    return run


class _WithGradient(torch.autograd.Function):
    """The gradient is computed at once, so JAX need not hold any activations until `backward`."""

    @staticmethod
    def forward(context: Any, pixels: torch.Tensor, run: Any) -> torch.Tensor:
        losses, gradient = run(pixels, True)
        context.save_for_backward(gradient)
        return losses

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, weights: torch.Tensor) -> tuple[torch.Tensor, None]:
        return weights[..., None, None, None] * context.saved_tensors[0], None


def _shares_memory(device: torch.device) -> bool:
    return {"cpu": "cpu", "cuda": "gpu"}.get(device.type) == jax.default_backend()


def _to_jax(tensor: torch.Tensor) -> jax.Array:
    tensor = tensor.detach().contiguous()
    return (
        jax.dlpack.from_dlpack(tensor)
        if _shares_memory(tensor.device)
        else jnp.asarray(tensor.cpu().numpy())
    )


def _to_torch(array: jax.Array, device: torch.device) -> torch.Tensor:
    if not _shares_memory(device):
        array = jax.device_put(array, jax.devices("cpu")[0])
    return torch.from_dlpack(array).to(device)
