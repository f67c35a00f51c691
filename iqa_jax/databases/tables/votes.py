"""Single votes: the words that people give them in, and the rows that repeat them."""

import collections
import re
import statistics
from typing import NamedTuple

from iqa_jax.labels import LEVELS
from iqa_jax.runtime import log

# ITU-R BT.500's five grades of quality, and its five of impairment, from 1 up.
_IMPAIRMENTS = (
    *("veryannoying", "annoying", "slightlyannoying", "perceptiblebutnotannoying"),
    "imperceptible",
)
_GRADES = {word: grade for words in (LEVELS, _IMPAIRMENTS) for grade, word in enumerate(words, 1)}


class Vote(NamedTuple):
    row: int
    rater: str  # empty if the table does not say
    value: float


def grade(cell: str) -> float | None:
    """The vote in "Good", or in a form's "4 - Good" and "Good (4)". None if it is no such cell."""
    word = re.sub(r"[\W\d_]", "", cell).casefold()
    numbers = re.findall(r"\d+", cell)
    if word not in _GRADES or len(numbers) > 1:
        return None
    return float(numbers[0] if numbers else _GRADES[word])


def without_repeats(by_image: list[list[Vote]]) -> list[list[Vote]]:
    """No rater weighs more on an image than the study's plan gives each of them."""
    cast: dict[tuple[int, str], list[Vote]] = collections.defaultdict(list)
    for image, votes in enumerate(by_image):
        for vote in filter(lambda vote: vote.rater, votes):
            cast[image, vote.rater].append(vote)
    # Where everyone saw each image twice, some of them voted differently the second time.
    varied = any(len({vote.value for vote in votes}) > 1 for votes in cast.values())
    planned = statistics.median_low(map(len, cast.values())) if varied else 1
    kept = [[vote for vote in votes if not vote.rater] for votes in by_image]
    extra: collections.Counter[str] = collections.Counter()
    for (image, rater), votes in cast.items():
        if len(votes) >= 2 * planned:
            extra[rater] += len(votes) - planned
            mean = statistics.mean(vote.value for vote in votes)
            votes = [votes[0]._replace(value=mean)] * planned
        kept[image] += votes
    if extra:
        named = [f"'{rater}' ({count} more)" for rater, count in extra.most_common(10)]
        log.warning(
            "Repeated votes on one image count %s, by their mean. They are from the rater %s%s.",
            "once" if planned == 1 else f"{planned} times",
            ", ".join(named),
            f" and {len(extra) - 10} others" * (len(extra) > 10),
        )
    return kept
