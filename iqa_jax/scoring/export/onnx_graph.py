"""Turn a traced JAX function of fixed shapes into an ONNX model.

jax2onnx would do this, but it holds Orbax to versions that are older than our checkpoints need.
"""

import copy
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
import onnx
from jax.extend import core
from onnx import helper, numpy_helper

import iqa_jax
from iqa_jax.errors import UserError
from iqa_jax.scoring.export.onnx_rules import FUSED, RULES

_OPSET, _IR_VERSION = 20, 9


@dataclasses.dataclass(frozen=True)
class Tensor:
    """A value that depends on the input. All others are arrays, and are computed right away."""

    name: str


class Graph:
    def __init__(self) -> None:
        self.nodes: list[onnx.NodeProto] = []
        self.constants: list[onnx.TensorProto] = []

    def __call__(self, operator: str, *inputs: Any, **attributes: Any) -> Tensor:
        """Adds a node. A list or tuple among the inputs is of axes or sizes."""
        return self.several(1, operator, *inputs, **attributes)[0]

    def several(self, count: int, operator: str, *inputs: Any, **attributes: Any) -> list[Tensor]:
        """Adds a node that has `count` outputs."""
        names = [self._name(value) for value in inputs]
        outputs = [f"{operator}_{len(self.nodes)}_{index}" for index in range(count)]
        self.nodes.append(helper.make_node(operator, names, outputs, **attributes))
        return list(map(Tensor, outputs))

    def _name(self, value: Any) -> str:
        if isinstance(value, Tensor):
            return value.name
        array = np.asarray(value, np.int64 if isinstance(value, list | tuple) else None)
        self.constants.append(numpy_helper.from_array(array, f"constant_{len(self.constants)}"))
        return self.constants[-1].name

    def trace(self, closed: Any, arguments: Sequence[Any]) -> list[Any]:
        jaxpr = closed.jaxpr
        values = dict(
            zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *arguments], strict=True)
        )

        def read(variable: Any) -> Any:
            value = variable.val if isinstance(variable, core.Literal) else values[variable]
            dtype = variable.aval.dtype
            if isinstance(value, Tensor) or jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
                return value  # NumPy has no type for the random keys that dropout holds
            return np.asarray(value, dtype)

        for equation in jaxpr.eqns:
            results = self._apply(equation, [read(variable) for variable in equation.invars])
            many = isinstance(results, list | tuple)
            values.update(zip(equation.outvars, results if many else [results], strict=True))
        return [read(variable) for variable in jaxpr.outvars]

    def _apply(self, equation: Any, inputs: list[Any]) -> Any:
        name, params = equation.primitive.name, equation.params
        known = not any(isinstance(value, Tensor) for value in inputs)
        if name == "jit" and params["name"] in FUSED and not known:
            return FUSED[params["name"]](self, equation, *inputs)
        if name in ("jit", "custom_jvp_call", "custom_vjp_call"):
            return self.trace(params.get("jaxpr") or params["call_jaxpr"], inputs)
        if platforms := params.get("branches_platforms"):
            return self.trace(params["branches"][platforms.index(None)], inputs[1:])
        if known:
            return equation.primitive.bind(*inputs, **params)
        results = [variable.aval for variable in equation.outvars]
        if not any(result.size for result in results):  # ONNX's Reshape gives 0 another meaning
            return [np.zeros(result.shape, result.dtype) for result in results]
        if name not in RULES:
            raise UserError(
                f"This model uses the operation '{name}', which we cannot write as ONNX. "
                "Export it as .stablehlo instead."
            )
        return RULES[name](self, equation, *inputs)


def to_onnx(
    function: Callable[[Any], Mapping[str, Any]],
    images: Any,
    outputs: Sequence[str],
    one_at_a_time: bool = False,
) -> bytes:
    """`function` returns arrays by name. `outputs` gives their order.

    With `one_at_a_time`, the model loops over the batch, and `function` sees batches of one.
    """
    if one_at_a_time:
        image = jax.ShapeDtypeStruct((1, *images.shape[1:]), images.dtype)
        graph = _looped(_converted(function, image, outputs, prefix="one_"), images)
    else:
        graph = _converted(function, images, outputs)
    model = helper.make_model(
        graph,
        opset_imports=[helper.make_opsetid("", _OPSET)],
        ir_version=_IR_VERSION,
        producer_name="iqa_jax",
        producer_version=iqa_jax.__version__,
    )
    return model.SerializeToString()


def _describe(name: str, array: Any) -> onnx.ValueInfoProto:
    kind = helper.np_dtype_to_tensor_dtype(array.dtype)
    return helper.make_tensor_value_info(name, kind, array.shape)


def _converted(
    function: Callable[[Any], Mapping[str, Any]],
    images: Any,
    outputs: Sequence[str],
    prefix: str = "",
) -> onnx.GraphProto:
    """`prefix` starts the names of the input and the outputs."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(images)
    graph, source = Graph(), _describe(prefix + "images", images)
    for name, value in zip(sorted(shapes), graph.trace(closed, [Tensor(source.name)]), strict=True):
        graph("Identity", value)
        graph.nodes[-1].output[0] = prefix + name
    results = [_describe(prefix + name, shapes[name]) for name in outputs if name in shapes]
    nodes, needed = [], {result.name for result in results}
    for node in reversed(graph.nodes):  # runtimes warn of what nothing uses
        if needed.intersection(node.output):
            nodes.append(node)
            needed.update(node.input)
    constants = [constant for constant in graph.constants if constant.name in needed]
    return helper.make_graph(nodes[::-1], prefix + "score", [source], results, constants)


def _looped(body: onnx.GraphProto, images: Any) -> onnx.GraphProto:
    """Runs `body` on each image. Its weights are stored once, however large the batch."""
    results = [copy.deepcopy(output) for output in body.output]
    for result in results:
        result.name = result.name.removeprefix("one_")
        result.type.tensor_type.shape.dim[0].dim_value = images.shape[0]
    stacked = [f"stacked_{result.name}" for result in results]
    nodes = [
        helper.make_node("Unsqueeze", ["images", "axis"], ["batches"]),
        helper.make_node("Scan", ["batches"], stacked, body=body, num_scan_inputs=1),
        *(helper.make_node("Squeeze", [f"stacked_{r.name}", "axis"], [r.name]) for r in results),
    ]
    axis = numpy_helper.from_array(np.array([1], np.int64), "axis")
    return helper.make_graph(nodes, "score", [_describe("images", images)], results, [axis])
