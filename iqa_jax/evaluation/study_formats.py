"""A study's table as Markdown, LaTeX, CSV, and a page with a plot."""

import io
import itertools

from matplotlib.figure import Figure

from iqa_jax.evaluation.markup import latex, markdown
from iqa_jax.evaluation.plots import PREDICTED
from iqa_jax.evaluation.study_table import Table
from iqa_jax.evaluation.text import TITLES
from iqa_jax.pages import data_uri, render
from iqa_jax.scoring.rows import write_csv_row

_WORDS = ("Database", "Row", "Config", "Against")  # the other columns hold numbers


def as_markdown(table: Table) -> str:
    header, *rows = (list(map(markdown, row)) for row in table.cells)
    rule = ["---" if title in _WORDS else "--:" for title in header]
    lines = [f"| {' | '.join(row)} |" for row in (header, rule, *rows)]
    return "\n".join([f"## {table.title}", "", *lines, "", *(f"- {n}" for n in table.notes), ""])


def as_latex(table: Table) -> str:
    def line(row: list[str]) -> str:
        return " & ".join(map(latex, row)) + r" \\"

    header, *rows = table.cells
    groups = itertools.groupby(rows, key=lambda row: row[0])
    return "\n".join(
        [
            r"% Needs \usepackage{booktabs,adjustbox}.",
            r"\begin{table*}",
            r"\centering",
            rf"\caption{{{latex(' '.join([f'{table.title}.', *table.notes]))}}}",
            r"\begin{adjustbox}{max width=\textwidth}",
            rf"\begin{{tabular}}{{{''.join('l' if title in _WORDS else 'r' for title in header)}}}",
            r"\toprule",
            line(header),
            *(text for _, group in groups for text in (r"\midrule", *map(line, group))),
            r"\bottomrule",
            r"\end{tabular}",
            r"\end{adjustbox}",
            r"\end{table*}",
            "",
        ]
    )


def as_csv(table: Table) -> str:
    file = io.StringIO()
    write_csv_row(file, table.records[0])
    for record in table.records:
        write_csv_row(file, record.values())
    return file.getvalue()


def as_html(table: Table) -> str:
    header, *rows = table.cells
    return render(
        "evaluation/study.html",
        table=table,
        header=header,
        words=_WORDS,
        groups=[list(group) for _, group in itertools.groupby(rows, key=lambda row: row[0])],
        plot=_plot(table),
    )


FORMATS = {".md": as_markdown, ".tex": as_latex, ".csv": as_csv, ".html": as_html}


def _plot(table: Table) -> str:
    """A panel for each database that was run."""
    metric = table.metrics[0]
    groups = [list(group) for _, group in itertools.groupby(table.lines, lambda x: x.database)]
    if not (groups := [lines for lines in groups if any(line.values(metric) for line in lines)]):
        return ""
    columns = min(len(groups), 3)
    rows = -(-len(groups) // columns)
    figure = Figure((10, 0.4 + rows * (1 + 0.3 * len(groups[0]))), layout="constrained")
    panels = figure.subplots(rows, columns, squeeze=False, sharey=True).ravel()
    for panel, lines in zip(panels, groups, strict=False):
        places = list(enumerate(lines))
        marks: dict[str, list[tuple[float | None, int]]] = {
            "one split": [(x, y) for y, line in places for x in line.values(metric)],
            table.statistic: [(table.centre(line, metric), y) for y, line in places],
            "paper": [(line.paper.get(metric), y) for y, line in places],
        }
        styles = (
            {"s": 16, "color": PREDICTED, "alpha": 0.35, "linewidths": 0},
            {"s": 170, "color": PREDICTED, "marker": "|", "linewidths": 2.5},
            {"s": 36, "edgecolors": "#c2410c", "facecolors": "none", "marker": "D"},
        )
        for (label, points), style in zip(marks.items(), styles, strict=True):
            if known := [point for point in points if point[0] is not None]:
                panel.scatter(*zip(*known, strict=True), label=label, **style)
        panel.set_yticks(range(len(lines)), [line.name for line in lines], parse_math=False)
        panel.set(title=lines[0].database, xlabel=TITLES[metric], ylim=(len(lines) - 0.5, -0.5))
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(axis="y", color="#e3e6ea")
        panel.set_axisbelow(True)
    for panel in panels[len(groups) :]:
        panel.set_axis_off()
    handles = {mark.get_label(): mark for panel in panels for mark in panel.collections}
    figure.legend(handles=handles.values(), loc="outside upper center", ncols=3, frameon=False)
    file = io.BytesIO()
    figure.savefig(file, format="png", dpi=130)
    return data_uri(file.getvalue(), "png")
