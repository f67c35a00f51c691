"""Signs that a model's figures should not be taken at face value."""

import numpy as np

from iqa_jax.evaluation.metrics import Metrics, over_splits

_FEW_VALUES = 5
_FEW_IMAGES = 20


def distinct_values(predicted: np.ndarray, target: np.ndarray) -> int | None:
    """How many values nine in ten predictions fall on, if those are few and the labels' are not.

    Scores within a hundredth of the labels' range count as one value.
    """
    if len(target) < 6 or not (np.ptp(target) > 0 and np.isfinite(predicted).all()):
        return None

    def count(values: np.ndarray) -> int:
        steps = np.round(100 * (values - np.median(values)) / np.ptp(target))
        sizes = np.sort(np.unique(steps, return_counts=True)[1])[::-1]
        return int(np.searchsorted(sizes.cumsum(), 0.9 * len(values))) + 1

    found = count(predicted)
    return found if found <= min(_FEW_VALUES, max(1, count(target) // 3)) else None


def warnings_about(splits: list[Metrics]) -> list[str]:
    """Of the test parts; or of the validation parts, where no test image was scored."""
    parts = [split for split in splits if split["images"]]
    name = "test" if parts else "validation"
    parts = parts or [s["validation"] for s in splits if s.get("validation", {}).get("images")]
    if not parts:
        return []
    found = _collapsed(parts, name), _like_the_mean(parts, name), _few_images(parts, name)
    return list(filter(None, found))


def _collapsed(parts: list[Metrics], name: str) -> str:
    counts = [part["collapsed_to"] for part in parts if part["collapsed_to"]]
    if not counts:
        return ""
    where = f" in {len(counts)} of {len(parts)} splits" * (len(parts) > 1)
    values = f"{max(counts)} values or fewer" if max(counts) > 1 else "a single value"
    return (
        f"The model has collapsed{where}: it gives nearly all {name} images {values}, so its "
        "correlations mean little. Check the labels, or train it longer or at another learning "
        "rate."
    )


def _like_the_mean(parts: list[Metrics], name: str) -> str:
    figures, guess = over_splits(parts), np.mean([part["rmse_of_mean"] for part in parts])
    if figures["rmse"] is None or figures["rmse"] < 0.99 * guess:
        return ""
    orders = (figures["srcc"] or 0) > _by_chance(min(part["images"] for part in parts))
    advice = (
        "It does order the images, so trust its ranking and not its scores."
        if orders
        else "Nor does it order the images better than chance. Check the labels and their "
        "direction."
    )
    return (
        f"The model does no better than giving every {name} image the mean score: its RMSE is "
        f"{figures['rmse']:.3g}, against {guess:.3g}. {advice}"
    )


def _few_images(parts: list[Metrics], name: str) -> str:
    count = min(part["images"] for part in parts)
    if count >= _FEW_IMAGES:
        return ""
    where = " in a split" * (len(parts) > 1)
    return (
        f"The SRCC comes from only {count} {name} image{'s' * (count > 1)}{where}, where chance "
        f"alone can give about ±{_by_chance(count):.2g}. Use more rated images."
    )


def _by_chance(images: int) -> float:
    """The SRCC that a random order exceeds, either way, one time in twenty."""
    return min(1.0, 1.96 / max(images - 1, 1) ** 0.5)
