"""A comparison of folders as a terminal's table, LaTeX, Markdown, JSON and CSV."""

import io
import json
import math
import re
import textwrap
from collections.abc import Callable, Iterator
from typing import NamedTuple

import iqa_jax
from iqa_jax.errors import harmless
from iqa_jax.evaluation import text
from iqa_jax.evaluation.folders.comparison import Comparison, Contrast
from iqa_jax.evaluation.markup import latex, markdown
from iqa_jax.evaluation.significance import Difference
from iqa_jax.scoring.rows import write_csv_row

FORMAT = 1
_UNDEFINED = dict.fromkeys(Difference(0).as_json())


class Table(NamedTuple):
    rows: list[list[str]]  # the header first
    words: int  # how many columns hold names, before those that hold figures
    caption: str
    best: frozenset[tuple[int, int]] = frozenset()  # by row and column

    def written(self, escape: Callable[[str], str], bold: str) -> list[list[str]]:
        """`bold` has a %s for the best figures."""
        return [
            [
                bold % escape(cell) if (y, x) in self.best else escape(cell)
                for x, cell in enumerate(row)
            ]
            for y, row in enumerate(self.rows)
        ]


def _plain(name: str) -> str:
    """On one line, with escapes and bytes that are not text spelled out."""
    return " ".join(harmless(name).split())


def tables(comparison: Comparison) -> list[Table]:
    """The means; and if there are several folders, their differences from the first."""
    found = [_means(comparison), _differences(comparison)][: len(comparison.names)]
    return [
        t._replace(rows=[list(map(_plain, row)) for row in t.rows], caption=_plain(t.caption))
        for t in found
    ]


def _means(comparison: Comparison) -> Table:
    rows = [["Folder", "Images", *(measure.heading for measure in comparison.measures)]]
    for name, values, means in zip(
        comparison.names, comparison.scores.values, comparison.means, strict=True
    ):
        figures = zip(means, comparison.measures, strict=True)
        rows.append([name, str(len(values)), *(f"{x:.{m.decimals}f}" for x, m in figures)])
    best = set()
    for x, measure in enumerate(comparison.measures, 2):
        printed = [measure.sign * float(row[x]) for row in rows[1:]]  # so that equals share it
        best |= {(y, x) for y, value in enumerate(printed, 1) if value == max(printed)}
    caption = f"Means over the images. {comparison.made_with}"
    return Table(rows, 1, caption, frozenset(best if len(rows) > 2 else ()))


def _differences(comparison: Comparison) -> Table:
    header = ["Folder", "Metric", "Difference", "95% interval"]
    header += ["Wins", "Ties", "Losses"] * comparison.paired + ["p", "Verdict"]
    rows = [list(_cells(comparison, contrast)) for contrast in comparison.contrasts]
    return Table([header, *rows], 2, comparison.legend)


def _cells(comparison: Comparison, contrast: Contrast) -> Iterator[str]:
    measure, found = comparison.measures[contrast.measure], contrast.difference
    style = f"+z.{measure.decimals}f"
    yield from (comparison.names[contrast.folder], measure.heading)
    yield f"{found.value:{style}}" if found else "-"
    yield f"{found.low:{style}} to {found.high:{style}}" if found and found.p is not None else "-"
    yield from map(str, contrast.outcomes or ())
    yield text.p_value(contrast.corrected_p)
    yield comparison.verdict(contrast)


def as_text(comparison: Comparison) -> str:
    found = tables(comparison)
    notes = [*(table.caption for table in found), *map(_plain, comparison.warnings)]
    wrapped = [textwrap.fill(note, 100, break_on_hyphens=False) for note in notes]
    return "\n\n".join([*(text.table(table.rows) for table in found), "\n".join(wrapped)]) + "\n"


def as_markdown(comparison: Comparison) -> str:
    blocks = []
    for table in tables(comparison):
        header, *rows = table.written(markdown, "**%s**")
        rule = ["---" if x < table.words else "--:" for x in range(len(header))]
        blocks += ["\n".join(f"| {' | '.join(row)} |" for row in (header, rule, *rows))]
        blocks += [markdown(table.caption)]
    return "\n\n".join([*blocks, *(markdown(_plain(w)) for w in comparison.warnings)]) + "\n"


def as_latex(comparison: Comparison) -> str:
    lines = [r"% Needs \usepackage{booktabs}."]
    lines += [f"% {_plain(warning)}" for warning in comparison.warnings]
    for table in tables(comparison):
        header, *rows = (" & ".join(row) + r" \\" for row in table.written(_latex, r"\textbf{%s}"))
        columns = ("l" * table.words).ljust(len(table.rows[0]), "r")
        lines += [r"\begin{table*}", r"\centering\small", rf"\caption{{{latex(table.caption)}}}"]
        lines += [rf"\begin{{tabular}}{{{columns}}}", r"\toprule", header, r"\midrule", *rows]
        lines += [r"\bottomrule", r"\end{tabular}", r"\end{table*}"]
    return "\n".join(lines) + "\n"


def _latex(cell: str) -> str:
    """With a true minus sign before a number."""
    return re.sub(r"(?<!\S)-(?=\d+\.\d)", "$-$", latex(cell))


def as_json(comparison: Comparison) -> str:
    measures, scores = comparison.measures, comparison.scores
    record = {
        "format": FORMAT,
        "version": iqa_jax.__version__,
        "paired": comparison.paired,
        "metrics": [
            {key: getattr(m, key) for key in ("name", "title", "higher_is_better", "method")}
            for m in measures
        ],
        "folders": [
            {
                "name": name,
                "images": len(values),
                "means": {
                    measure.name: mean if math.isfinite(mean) else None  # JSON has no infinity
                    for measure, mean in zip(measures, means, strict=True)
                },
            }
            for name, values, means in zip(
                comparison.names, scores.values, comparison.means.tolist(), strict=True
            )
        ],
        "differences": [
            {
                "folder": comparison.names[contrast.folder],
                "against": comparison.names[0],
                "metric": measures[contrast.measure].name,
                **(contrast.difference.as_json() if contrast.difference else _UNDEFINED),
                "corrected_p": contrast.corrected_p,
                **dict(
                    zip(("wins", "ties", "losses"), contrast.outcomes or [None] * 3, strict=True)
                ),
                "verdict": comparison.verdict(contrast),
            }
            for contrast in comparison.contrasts
        ],
        "without_partner": comparison.alone,
        "unreadable": scores.unreadable,
        "warnings": comparison.warnings,
    }
    return json.dumps(record, indent=1) + "\n"


def as_csv(comparison: Comparison) -> str:
    """A row for each image. Partners share `image`, which is their name in the first folder."""
    file, made_with = io.StringIO(), comparison.made_with
    names = [measure.name for measure in comparison.measures]
    write_csv_row(file, ["folder", "image", "path", *names, "made_with"])
    values = list(map(iter, comparison.scores.values))
    for group in comparison.scores.groups:
        for at, item in group.versions.items():
            words = comparison.names[at], group.versions.get(0, item).name, item.path
            write_csv_row(file, [*words, *next(values[at]).round(6).tolist(), made_with])
    return file.getvalue().encode(errors="backslashreplace").decode()  # names need not be UTF-8


FORMATS = {".tex": as_latex, ".md": as_markdown, ".json": as_json, ".csv": as_csv}
