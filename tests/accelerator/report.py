"""From what the stages found to verdicts, and to a table in Markdown."""

from typing import NamedTuple

import numpy as np

# Of a difference's length, over the length of the CPU's values.
_FLOAT32 = {"loss": 1e-3, "gradients": 1e-2, "features": 1e-3}
_BFLOAT16 = {"loss": 0.05, "gradients": 0.1}


class Failure(str):
    """Why a stage has no result."""


class Row(NamedTuple):
    check: str
    result: str
    passed: bool | None  # None for a figure that has no limit


def _gap(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def agreement(found, expected):
    """Both map (method, precision) to arrays by name.

    Sums in another order round some values of bfloat16 the other way. So there, the devices may
    also differ from the CPU by twice what bfloat16 itself changes on the CPU, up to a half.
    """
    if failures := [x for x in (found, expected) if isinstance(x, Failure)]:
        return [Row("Losses and gradients against the CPU's", failures[0], False)]
    rows = []
    for (method, precision), arrays in expected.items():
        parts, passed = [], True
        for name, array in arrays.items():
            gap, limit = _gap(found[method, precision][name], array), _FLOAT32[name]
            if precision == "bfloat16":
                rounding = _gap(array, expected[method, "float32"][name])
                limit = min(_BFLOAT16[name] + 2 * rounding, 0.5)
            parts.append(f"{name} {gap:.0e} (limit {limit:.0e})")
            passed &= bool(gap <= limit)  # NaN fails
        rows.append(Row(f"`{method}` in {precision}, against the CPU", ", ".join(parts), passed))
    return rows


def resuming(differing):
    check = "A stopped and resumed run, with `deterministic`"
    if isinstance(differing, Failure):
        return Row(check, differing, False)
    result = f"differs in {', '.join(differing[:3])}" if differing else "the same, bit for bit"
    return Row(check, result, not differing)


def attention(hardware):
    result = "used; it agrees with the plain one" if hardware["fused attention"] else "not used"
    return [Row("cuDNN's fused attention", result, None)]


def speeds(ours, theirs, hardware):
    """Each maps a work's name to images a second. `theirs` comes after the name of its device."""
    if isinstance(ours, Failure):
        return [Row("Speed", ours, False)]
    rows = []
    for work, speed in ours.items():
        result = f"{speed:,.0f} images/s on {hardware['devices']} x {hardware['kind']}; PyTorch "
        if theirs is None or isinstance(theirs, Failure):
            result += theirs or "is not installed"
        else:
            result += f"{theirs[1][work]:,.0f} on 1 x {theirs[0]}"
        rows.append(Row(f"{work}, in {hardware['auto']}", result, None))
    return rows


def markdown(hardware, rows, seconds):
    verdicts = {True: "ok", False: "**FAILED**", None: ""}
    lines = [
        "",
        f"Devices: {hardware['devices']} x {hardware['kind']} ({hardware['runtime']}). "
        f"Host: {hardware['host']}. {hardware['versions']}. It took {seconds:.0f} s.",
    ]
    if hardware["platform"] == "cpu":
        lines += ["", "JAX found no accelerator. This was the small run, on four CPU devices."]
    lines += ["", "| Check | Result | Verdict |", "|---|---|---|"]
    lines += [f"| {row.check} | {row.result} | {verdicts[row.passed]} |" for row in rows]
    return "\n".join(lines)
