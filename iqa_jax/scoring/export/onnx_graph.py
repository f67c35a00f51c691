"""Turn a traced JAX function of fixed shapes into an ONNX model.

jax2onnx would do this, but it holds Orbax to versions that are older than our checkpoints need.
"""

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
        if name not in RULES:
            raise UserError(
                f"This model uses the operation '{name}', which we cannot write as ONNX. "
                "Export it as .stablehlo instead."
            )
        return RULES[name](self, equation, *inputs)


def to_onnx(
    function: Callable[[Any], Mapping[str, Any]], images: Any, outputs: Sequence[str]
) -> bytes:
    """`function` returns arrays by name. `outputs` gives their order."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(images)
    graph = Graph()
    for name, value in zip(sorted(shapes), graph.trace(closed, [Tensor("images")]), strict=True):
        graph("Identity", value)
        graph.nodes[-1].output[0] = name

    def describe(name: str, array: Any) -> onnx.ValueInfoProto:
        kind = helper.np_dtype_to_tensor_dtype(array.dtype)
        return helper.make_tensor_value_info(name, kind, array.shape)

    results = [describe(name, shapes[name]) for name in outputs if name in shapes]
    nodes, needed = [], set(shapes)
    for node in reversed(graph.nodes):  # runtimes warn of what nothing uses
        if needed.intersection(node.output):
            nodes.append(node)
            needed.update(node.input)
    constants = [constant for constant in graph.constants if constant.name in needed]
    model = helper.make_model(
        helper.make_graph(nodes[::-1], "score", [describe("images", images)], results, constants),
        opset_imports=[helper.make_opsetid("", _OPSET)],
        ir_version=_IR_VERSION,
        producer_name="iqa_jax",
        producer_version=iqa_jax.__version__,
    )
    return model.SerializeToString()
