"""What a table of votes says about its images and its raters, as tables, as text and as a page."""

import dataclasses
import io
from collections.abc import Iterable
from typing import Any

import numpy as np

from iqa_jax.databases import subjective
from iqa_jax.databases.tables.rows import Rating
from iqa_jax.databases.tables.scales import bin_votes, level_scores
from iqa_jax.databases.tables.votes import Vote
from iqa_jax.errors import UserError
from iqa_jax.images.thumbnails import thumbnail
from iqa_jax.labels import Scale
from iqa_jax.pages import render
from iqa_jax.scoring.rows import write_csv_row

_TITLES = {
    "p910": "the subject model of ITU-T P.910, Annex E",
    "mean": "the plain mean",
    "bt500": "the mean after ITU-R BT.500's screening",
}
_CARRIED = {"reference": "reference", "type": "distortion", "level": "level", "split": "split"}
_CARELESS = 1.5  # times the median rater's inconsistency
Row = dict[str, Any]


@dataclasses.dataclass(frozen=True)
class Analysis:
    scale: Scale
    images: list[Row]  # in the order of their names
    raters: list[Row]  # the least consistent first; none if the table does not name them
    findings: list[str]
    notices: list[str]
    ratings: dict[str, Rating]

    @property
    def needy(self) -> list[Row]:
        """The images in the order in which they need more votes."""
        return sorted(self.images, key=lambda i: (round(i["low"] - i["high"], 6), i["votes"]))


def analyse(ratings: list[Rating], scale: Scale, method: str | None) -> Analysis:
    """Without a `method`, it is P.910's if the table says who voted, and otherwise the mean."""
    ratings = [dataclasses.replace(rating, votes=_votes(rating, scale)) for rating in ratings]
    cast = [(index, vote) for index, rating in enumerate(ratings) for vote in rating.votes]
    names, raters = np.unique([vote.rater for _, vote in cast], return_inverse=True)
    images, values = np.array([i for i, _ in cast]), np.array([vote.value for _, vote in cast])
    votes, notices = subjective.Votes(images, raters, values), []
    if len(names) == 1 and method != "mean":
        cause = "has only one rater" if names[0] else "does not say who gave each vote"
        advice = "Give it a column 'rater', or a column for each rater"
        if method:
            raise UserError(f"The table {cause}. {advice}; or use --method mean.")
        notices.append(f"The table {cause}, so this is the plain mean. {advice}, to weigh them.")
        method = "mean"
    method = method or "p910"
    fit = subjective.METHODS[method](votes)
    people = _raters(names.tolist(), votes, fit) if len(names) > 1 else []
    if fit.shrunk:
        notices.append(
            "There are too few votes to judge every rater alone, so the raters' figures are drawn "
            "toward those of all raters."
        )
    who = f" from {len(people):,} raters" * bool(people)
    findings = [
        f"{len(ratings):,} images have {len(cast):,} votes{who}. The MOS is by {_TITLES[method]}.",
        f"The median image has {np.median(fit.votes):g} votes, and a 95% interval of "
        f"±{np.median(fit.margin):.2f} on {scale.low:g}..{scale.high:g}.",
        _ceiling(subjective.attainable_srcc(fit)),
    ]
    by_name = {rating.entry.name: rating for rating in ratings}
    return Analysis(scale, _images(ratings, scale, fit), people, findings, notices, by_name)


def _votes(rating: Rating, scale: Scale) -> list[Vote]:
    entry = rating.entry
    if rating.votes:
        return rating.votes
    if not (entry.histogram and entry.votes):
        found = "shares of votes, but not their number" if entry.histogram else "only a mean score"
        raise UserError(
            f"Row {rating.row} has {found}. `ratings` needs the votes themselves: a row or a "
            "column for each, or a count of each grade. If a column holds single votes, name it "
            'with --columns="vote=HEADER". A table of means can be trained on as it is.'
        )
    counts = np.rint(np.array(entry.histogram) / sum(entry.histogram) * entry.votes).astype(int)
    counts[np.argmax(entry.histogram)] += not counts.any()
    return [Vote(rating.row, "", v) for v in level_scores(len(counts), scale).repeat(counts)]


def _ceiling(srcc: float | None) -> str:
    if srcc is None:
        return "There are too few images or votes to tell what SRCC the labels' noise allows."
    return (
        f"The labels' own noise allows an SRCC of about {srcc:.2f}: a model that knew each "
        "image's true quality would reach no more."
    )


def _images(ratings: list[Rating], scale: Scale, fit: subjective.Fit) -> list[Row]:
    carried = {k: f for k, f in _CARRIED.items() if any(getattr(r.entry, f) for r in ratings)}
    return [
        {"image": rating.entry.name, "mos": mos, "sos": min(sos, scale.span), "votes": int(count)}
        | {"low": mos - margin, "high": mos + margin, "scale": str(scale)}
        | {header: getattr(rating.entry, field) for header, field in carried.items()}
        for rating, mos, sos, count, margin in zip(ratings, *fit[:4], strict=True)
    ]


def _raters(names: list[str], votes: subjective.Votes, fit: subjective.Fit) -> list[Row]:
    careless = fit.inconsistency > _CARELESS * np.median(fit.inconsistency)
    careless &= votes.per_rater >= subjective.FEW_VOTES
    notes = np.select(
        [fit.rejected, careless, votes.per_rater < subjective.FEW_VOTES],
        ["rejected", "inconsistent", "few votes"],
        "",
    )
    return [
        {"rater": names[i] or "(unnamed)", "votes": int(votes.per_rater[i]), "bias": fit.bias[i]}
        | {"inconsistency": fit.inconsistency[i], "note": str(notes[i])}
        for i in np.argsort(-fit.inconsistency, kind="stable")
    ]


def as_csv(rows: list[Row]) -> bytes:
    file = io.StringIO()
    write_csv_row(file, rows[0])
    for row in rows:
        write_csv_row(
            file, (round(float(x), 6) if isinstance(x, float) else x for x in row.values())
        )
    return file.getvalue().encode(errors="backslashreplace")


def as_text(analysis: Analysis, most_raters: int = 30, most_images: int = 5) -> str:
    lines = [*analysis.findings, *analysis.notices]
    if raters := analysis.raters:
        shown = f"The {most_raters} least consistent raters:"
        lines += ["", shown if len(raters) > most_raters else "The raters, least consistent first:"]
        lines += _aligned(raters[:most_raters], ("rater", "votes", "bias", "inconsistency", "note"))
    lines += ["", "The images most in need of more votes:"]
    lines += _aligned(analysis.needy[:most_images], ("image", "votes", "mos", "low", "high"))
    return "\n".join(lines)


def _aligned(rows: list[Row], keys: tuple[str, ...]) -> Iterable[str]:
    columns = []
    for key in keys:
        cells = [key, *(f"{x:.2f}" if isinstance(x := row[key], float) else str(x) for row in rows)]
        justify = str.ljust if isinstance(rows[0][key], str) else str.rjust
        columns.append([justify(cell, max(map(len, cells))) for cell in cells])
    return ("  ".join(line).rstrip() for line in zip(*columns, strict=True))


def as_page(analysis: Analysis, title: str, most_images: int = 12) -> str:
    """The images' files must still be open."""
    cards = []
    for image in analysis.needy[:most_images]:
        rating = analysis.ratings[image["image"]]
        counts = bin_votes(np.array([vote.value for vote in rating.votes]), analysis.scale)
        cards.append(image | {"picture": thumbnail(rating.entry.image.read(), 320), "bins": counts})
    return render("evaluation/ratings.html", title=title, analysis=analysis, cards=cards)
