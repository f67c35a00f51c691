"""Runs the benchmarks and prints their tables."""

import argparse
import json
import os
import shutil
import tempfile
import time
import traceback
from pathlib import Path
from typing import Any

from benchmarks.cases import CASES, Cases
from benchmarks.workers import call_apart
from iqa_jax.evaluation.text import table


def _table(rows: list[dict[str, Any]]) -> str:
    def cell(value: Any) -> str:
        return f"{value:.3g}" if isinstance(value, float) else str(value or "")

    names = list(dict.fromkeys(name for row in rows for name in row))
    return table([names, *([cell(row.get(name)) for name in names] for row in rows)])


def _arguments() -> argparse.Namespace:
    def path(text: str) -> Path:
        return Path(text).expanduser().resolve()

    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("--only", nargs="+", choices=CASES, default=CASES)
    add("--by", nargs="+", default=[""], metavar="WORD", help="contenders whose names hold one")
    add("--repeats", type=int, default=5)
    add("--keep", type=path, metavar="DIR", help="photos and exported networks, for the next run")
    add("--live-challenge", type=path, metavar="DIR", help="time ten splits of it, not the demo's")
    add("--json", type=path, metavar="FILE", help="save the figures")
    return parser.parse_args()


def main() -> None:
    arguments = _arguments()
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # contenders share the GPU
    device, auto = call_apart("ours.device")
    print(f"On {device}, where auto is {auto}. Speed is relative to each work's first row.")
    results = {"device": device, "auto": auto, "rows": []}
    failed = []
    with tempfile.TemporaryDirectory() as temporary:
        scratch = arguments.keep or Path(temporary)
        scratch.mkdir(parents=True, exist_ok=True)
        precisions = tuple(dict.fromkeys(["float32", auto]))
        cases = Cases(
            scratch, arguments.repeats, precisions, arguments.by, arguments.live_challenge
        )
        for case in arguments.only:
            start, first = time.monotonic(), len(results["rows"])
            try:
                for row in getattr(cases, case)():
                    results["rows"].append(row)
                    if arguments.json:
                        arguments.json.write_text(json.dumps(results, indent=1) + "\n")
            except Exception:  # the other cases' figures are still of use
                traceback.print_exc()
                failed.append(case)
            if rows := results["rows"][first:]:
                print(f"\n{case}, {time.monotonic() - start:.0f} s\n{_table(rows)}", flush=True)
            shutil.rmtree(scratch / "outputs", ignore_errors=True)
    if failed:
        raise SystemExit(f"These cases failed: {', '.join(failed)}.")


if __name__ == "__main__":
    main()
