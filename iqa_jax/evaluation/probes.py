"""What a model's inner values group by, on test images. Clustering needs the `analysis` extra."""

import importlib.util
import warnings
from typing import Any

import jax
import numpy as np

from iqa_jax.databases.database import Database
from iqa_jax.evaluation.metrics import Metrics, srcc
from iqa_jax.models.prediction import Prediction


def can_cluster() -> bool:
    return importlib.util.find_spec("sklearn") is not None


def clustering(vectors: np.ndarray, classes: np.ndarray) -> Metrics | None:
    """K-means with one cluster for each class, against the classes.

    `chance` is the V-measure of the same clusters against shuffled classes: with few images it
    is far from zero.
    """
    from sklearn import cluster, exceptions, metrics
    from threadpoolctl import threadpool_limits

    count = len(set(classes.tolist()))
    if not 1 < count < len(classes):
        return None
    quietly = warnings.catch_warnings(action="ignore", category=exceptions.ConvergenceWarning)
    with quietly, threadpool_limits(1):  # as for t-SNE, in plots.py
        found = cluster.KMeans(count, n_init=4, random_state=0).fit_predict(vectors)
    measures = metrics.homogeneity_completeness_v_measure(classes, found)
    shuffle = np.random.default_rng(0).permutation
    chance = np.mean([metrics.v_measure_score(shuffle(classes), found) for _ in range(5)])
    names = ("homogeneity", "completeness", "v_measure", "chance")
    return dict(zip(names, map(float, (*measures, chance)), strict=True))


def probe_metrics(database: Database, rows: np.ndarray, prediction: Prediction | None) -> Metrics:
    """A number's mean at each distortion level, and how a vector clusters."""
    types, levels = database.column("distortion")[rows], database.column("level")[rows]
    found: dict[str, Any] = {}
    for name, values in jax.device_get(prediction.probes or {} if prediction else {}).items():
        if values.ndim == 1:
            found[name] = {
                "srcc_with_mos": srcc(values, database.labels().mos[rows]),
                "by_level": {str(n): float(values[levels == n].mean()) for n in np.unique(levels)},
            }
        elif can_cluster() and database.distortions:
            found[name] = {
                "content": clustering(values, database.contents[rows]),
                "distortion": clustering(values, types),
                **{
                    f"levels of {kind}": clustering(values[types == kind], levels[types == kind])
                    for kind in database.distortions
                },
            }
    return found


def mean_tree(trees: list[Any]) -> Any:
    """The mean of each leaf of nested dictionaries, over those that have a number there."""
    trees = [tree for tree in trees if tree is not None]
    if not (trees and isinstance(trees[0], dict)):
        return float(np.mean(trees)) if trees else None
    keys = dict.fromkeys(key for tree in trees for key in tree)
    means = {key: mean_tree([tree.get(key) for tree in trees]) for key in keys}
    return {key: mean for key, mean in means.items() if mean is not None or key == "srcc_with_mos"}
