"""That `make test-accelerator` can fail. CI runs the command itself."""

import numpy as np
import pytest

from tests.accelerator import report
from tests.accelerator.__main__ import Stages


def results(float32, bfloat16):
    values = {"float32": float32, "bfloat16": bfloat16}
    return {("dcq", name): {"gradients": np.full(3, value)} for name, value in values.items()}


@pytest.mark.parametrize(
    ("found", "passed"),
    [
        (results(1.001, 1.2), [True, True]),
        (results(1.02, 1.3), [False, False]),
        (results(np.nan, 0), [False, False]),
        (report.Failure("out of time"), [False]),
    ],
)
def test_the_limits_are_wider_only_in_bfloat16(found, passed):
    assert [row.passed for row in report.agreement(found, results(1, 1.05))] == passed


def test_a_stage_that_breaks_or_is_late_is_a_failure_in_the_table(tmp_path):
    assert Stages(tmp_path, 1)("works.sizes", True).side == 56
    broken, late = Stages(tmp_path, 1)("works.sizes"), Stages(tmp_path, 0)("works.sizes", True)
    rows = [report.resuming(result) for result in (broken, late, ["head.bias"], [])]
    assert [row.passed for row in rows] == [False, False, False, True]
    assert "status 1" in rows[0].result and "--minutes" in rows[1].result
