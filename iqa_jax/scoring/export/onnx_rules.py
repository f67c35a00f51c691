"""How each JAX primitive that our networks use is said in ONNX.

A rule takes `add`, which adds a node to the graph, the equation, and its inputs.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from onnx import helper

Rule = Callable[..., Any]

_SAME = {
    **{name.lower(): name for name in ("Abs", "Add", "And", "Div", "Erf", "Exp", "Floor", "Log")},
    **{name.lower(): name for name in ("Max", "Min", "Mul", "Neg", "Not", "Or", "Sqrt", "Sub")},
    "eq": "Equal",
    "ge": "GreaterOrEqual",
    "gt": "Greater",
    "le": "LessOrEqual",
    "lt": "Less",
    "logistic": "Sigmoid",
    "pow": "Pow",
    "tanh": "Tanh",
    "copy": "Identity",
    "stop_gradient": "Identity",
}


def _shape(variable: Any) -> tuple[int, ...]:
    return tuple(variable.aval.shape)


def _reshape(add: Any, equation: Any, x: Any) -> Any:
    assert equation.params.get("dimensions") is None or equation.primitive.name != "reshape"
    return add("Reshape", x, _shape(equation.outvars[0]))


def _broadcast(add: Any, equation: Any, x: Any) -> Any:
    target = _shape(equation.outvars[0])
    kept = dict(
        zip(equation.params["broadcast_dimensions"], _shape(equation.invars[0]), strict=True)
    )
    padded = tuple(kept.get(axis, 1) for axis in range(len(target)))
    x = add("Reshape", x, padded)
    return x if padded == target else add("Expand", x, target)


def _slice(add: Any, equation: Any, x: Any) -> Any:
    starts, ends = equation.params["start_indices"], equation.params["limit_indices"]
    strides = equation.params["strides"] or [1] * len(starts)
    return add("Slice", x, starts, ends, list(range(len(starts))), strides)


def _split(add: Any, equation: Any, x: Any) -> Any:
    edges = np.cumsum([0, *equation.params["sizes"]]).tolist()
    axis = [equation.params["axis"]]
    return [add("Slice", x, [edges[i]], [edges[i + 1]], axis) for i in range(len(edges) - 1)]


def _stack(add: Any, equation: Any, *parts: Any) -> Any:
    axis = equation.params["axis"]
    return add("Concat", *(add("Unsqueeze", part, [axis]) for part in parts), axis=axis)


def _unstack(add: Any, equation: Any, x: Any) -> Any:
    axis, count = equation.params["axis"], len(equation.outvars)
    return [add("Gather", x, np.int64(index), axis=axis) for index in range(count)]


def _reverse(add: Any, equation: Any, x: Any) -> Any:
    axes = equation.params["dimensions"]
    return add("Slice", x, [-1] * len(axes), [-(2**62)] * len(axes), axes, [-1] * len(axes))


def _pad(add: Any, equation: Any, x: Any, value: Any) -> Any:
    before, after, between = zip(*equation.params["padding_config"], strict=True)
    assert not any(between)
    return add("Pad", x, before + after, value)


def _gather(add: Any, equation: Any, x: Any, indices: np.ndarray) -> Any:
    """The indices are known, so gathering the elements' own numbers tells where each comes from."""
    shape = _shape(equation.invars[0])
    numbers = np.arange(math.prod(shape), dtype=np.int32).reshape(shape)
    sources = equation.primitive.bind(numbers, indices, **equation.params | {"fill_value": 0})
    return add("Gather", add("Reshape", x, [-1]), np.asarray(sources))


def _as_matrices(add: Any, x: Any, shape: tuple[int, ...], *groups: Sequence[int]) -> Any:
    """One axis for each group of axes, leaving out the first group if it is empty."""
    order = [axis for group in groups for axis in group]
    sizes = [math.prod(shape[axis] for axis in group) for group in groups][not groups[0] :]
    return add("Reshape", x if order == sorted(order) else add("Transpose", x, perm=order), sizes)


def _dot(add: Any, equation: Any, a: Any, b: Any) -> Any:
    summed, batch = equation.params["dimension_numbers"]
    shapes = [_shape(variable) for variable in equation.invars]
    free = [
        [axis for axis in range(len(shapes[i])) if axis not in (*summed[i], *batch[i])]
        for i in range(2)
    ]
    a = _as_matrices(add, a, shapes[0], batch[0], free[0], summed[0])
    b = _as_matrices(add, b, shapes[1], batch[1], summed[1], free[1])
    return add("Reshape", add("MatMul", a, b), _shape(equation.outvars[0]))


def _convolve(add: Any, equation: Any, x: Any, kernel: Any) -> Any:
    params = equation.params
    of_input, of_kernel, of_output = params["dimension_numbers"]
    before, after = zip(*params["padding"], strict=True)
    y = add(
        "Conv",
        add("Transpose", x, perm=of_input),
        add("Transpose", kernel, perm=of_kernel),
        strides=params["window_strides"],
        pads=before + after,
        dilations=params["rhs_dilation"],
        group=params["feature_group_count"],
    )
    return add("Transpose", y, perm=np.argsort(of_output).tolist())


def _reduce(operator: str, add: Any, equation: Any, x: Any) -> Any:
    return add(operator, x, equation.params["axes"], keepdims=0, noop_with_empty_axes=1)


def _cast(add: Any, equation: Any, x: Any) -> Any:
    return add("Cast", x, to=helper.np_dtype_to_tensor_dtype(equation.outvars[0].aval.dtype))


def _same(operator: str, add: Any, equation: Any, *inputs: Any) -> Any:
    return add(operator, *inputs)


RULES: dict[str, Rule] = {
    **{name: functools.partial(_same, operator) for name, operator in _SAME.items()},
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda add, e, *parts: add("Concat", *parts, axis=e.params["dimension"]),
    "conv_general_dilated": _convolve,
    "convert_element_type": _cast,
    "dot_general": _dot,
    "erfc": lambda add, e, x: add("Sub", np.float32(1), add("Erf", x)),
    "gather": _gather,
    "integer_pow": lambda add, e, x: add("Pow", x, np.float32(e.params["y"])),
    "log1p": lambda add, e, x: add("Log", add("Add", x, np.float32(1))),
    "ne": lambda add, e, a, b: add("Not", add("Equal", a, b)),
    "pad": _pad,
    "reduce_max": functools.partial(_reduce, "ReduceMax"),
    "reduce_min": functools.partial(_reduce, "ReduceMin"),
    "reduce_sum": functools.partial(_reduce, "ReduceSum"),
    "reshape": _reshape,
    "rev": _reverse,
    "rsqrt": lambda add, e, x: add("Reciprocal", add("Sqrt", x)),
    "select_n": lambda add, e, which, no, yes: add("Where", which, yes, no),
    "slice": _slice,
    "split": _split,
    "square": lambda add, e, x: add("Mul", x, x),
    "squeeze": _reshape,
    "stack": _stack,
    "tile": lambda add, e, x: add("Tile", x, e.params["reps"]),
    "transpose": lambda add, e, x: add("Transpose", x, perm=e.params["permutation"]),
    "unstack": _unstack,
}


def _layer_norm(add: Any, equation: Any, x: Any, epsilon: Any, *scale_and_bias: Any) -> Any:
    ones = np.ones(_shape(equation.invars[0])[-1], np.float32)
    return add("LayerNormalization", x, *(scale_and_bias or [ones]), epsilon=float(epsilon))


def _int8_product(add: Any, equation: Any, x: Any, kernel: np.ndarray) -> Any:
    """Each row of `x` and each column of `kernel` has its own scale.

    So an outsized token spoils no other. The scaled rows still share one range, so they must all
    come from one image. The weights keep seven bits, because pairs of products must fit 16 bits
    on CPUs without VNNI.
    """
    steps = np.abs(kernel).max(0).clip(1e-12) / np.float32(64)
    peaks = add("Max", add("ReduceMax", add("Abs", x), [1]), np.float32(1e-12))
    rounded, step, zero = add.several(3, "DynamicQuantizeLinear", add("Div", x, peaks))
    sums = add("MatMulInteger", rounded, np.round(kernel / steps).astype(np.int8), zero)
    return add("Mul", add("Mul", _cast(add, equation, sums), add("Mul", step, steps)), peaks)


# By their names in `nn.fused`.
FUSED: dict[str, Rule] = {
    "fused_gelu": lambda add, e, x: add("Gelu", x),
    "fused_int8_product": _int8_product,
    "fused_layer_norm": _layer_norm,
    "fused_softmax": lambda add, e, x: add("Softmax", x),
    "fused_standardize": _layer_norm,
    "fused_tanh_gelu": lambda add, e, x: add("Gelu", x, approximate="tanh"),
}
