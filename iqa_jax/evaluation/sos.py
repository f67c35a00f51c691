"""The SOS hypothesis, fitted to one database (Gao et al. 2025, Table I and Fig. 4)."""

from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from iqa_jax.databases.database import Database
from iqa_jax.errors import UserError
from iqa_jax.evaluation import plots
from iqa_jax.evaluation.text import figure
from iqa_jax.labels import Scale, fit_sos_constant, hypothesised_sos


class Fit(NamedTuple):
    database: str
    scale: Scale
    mos: np.ndarray  # both on the database's scale
    sos: np.ndarray
    a: float

    def variance_at(self, mos: np.ndarray) -> np.ndarray:
        return (self.scale.span * hypothesised_sos(self.scale.to_unit(mos), self.a)) ** 2

    @property
    def explained(self) -> float | None:
        """R² of the squared SOS. Below zero, a constant describes it better than the curve does."""
        variance = self.sos**2
        missed = np.mean((variance - self.variance_at(self.mos)) ** 2)
        return float(1 - missed / variance.var()) if np.ptp(variance) else None

    def __str__(self) -> str:
        about = f"{self.database}, {len(self.mos)} images"
        return f"{about}: a = {self.a:.4f}, R² = {figure(self.explained)}"


def fit_database(database: Database) -> Fit:
    """On the images that have a spread of opinions."""
    scale = database.scale
    mos, sos = (database.column(name)[: len(database)].astype(float) for name in ("score", "sos"))
    mos, sos = mos[np.isfinite(sos)], sos[np.isfinite(sos)]
    if not ((scale.low < mos) & (mos < scale.high)).any():
        raise UserError(
            f"{database.name} has no votes or deviations to fit, away from the ends of its scale. "
            "Give --labels a table with single votes, a histogram, or a column 'sos'."
        )
    a = fit_sos_constant(scale.to_unit(mos), sos / scale.span)
    return Fit(database.name, scale, mos, sos, a)


def draw(fit: Fit) -> Figure:
    page, (plot,) = plots.panels(1, 5.6, 4)
    scores = np.linspace(fit.scale.low, fit.scale.high, 101)
    opacity = min(0.7, 12 / len(fit.mos) ** 0.5)  # so that crowds show
    plot.scatter(fit.mos, fit.sos**2, 14, color=plots.TRUE, alpha=opacity, linewidths=0)
    plot.plot(scores, fit.variance_at(scores), color=plots.PREDICTED)
    plot.set(xlabel="MOS" if fit.scale.higher_is_better else "DMOS", ylabel="SOS²", ylim=(0, None))
    plot.set_title(str(fit), fontsize=10)
    return page
