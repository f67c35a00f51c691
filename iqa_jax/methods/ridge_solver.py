"""Ridge regression over images in groups, each of which may be off by an amount of its own."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

FREE = 10.0  # the variance of an offset that may be anything


class Offsets(NamedTuple):
    """Images of one group share an unknown offset. Its prior variance is relative to a label's."""

    groups: Int[np.ndarray, " images"]  # -1 for none
    prior_variance: float


class Ridge:
    """In the dual form, as there are far more features than images."""

    def __init__(self, features: Float[np.ndarray, "images features"]):
        self.features, self.products = features, features @ features.T

    def solve(
        self,
        targets: Float[np.ndarray, "images outputs"],
        alpha: float | Float[np.ndarray, " images"],
        offsets: Sequence[Offsets] = (),
        exact: Sequence[Float[np.ndarray, " images"]] = (),
    ) -> tuple[Float[np.ndarray, "features outputs"], Float[np.ndarray, "images outputs"]]:
        """The kernel, and what it leaves of the targets. Images whose target is NaN are left out.

        An image with a higher `alpha` counts for less. Each of `exact` weighs the images, and
        that sum of the fit is held to that of the targets. It must cancel all offsets.
        """
        from scipy import linalg

        known = np.flatnonzero(~np.isnan(targets[:, 0]))
        covariance = self.products[np.ix_(known, known)]
        for groups, prior_variance in offsets:
            column = groups[known, None]
            covariance[(column == column.T) & (column >= 0)] += prior_variance
        covariance[np.diag_indices(len(known))] += np.broadcast_to(alpha, len(targets))[known]
        shares = np.zeros(targets.shape, covariance.dtype)
        factor = linalg.cho_factor(covariance.T, overwrite_a=True, check_finite=False)
        shares[known] = linalg.cho_solve(factor, targets[known].astype(covariance.dtype))
        if exact:  # further observations without noise, eliminated in a block
            sums = np.array(exact, covariance.dtype).T
            across = self.products @ sums
            through = linalg.cho_solve(factor, across[known])
            missed = sums[known].T @ targets[known] - across.T @ shares
            more = np.linalg.solve(sums.T @ across - across[known].T @ through, missed)
            shares[known] -= through @ more
            shares += sums @ more
        return self.features.T @ shares, targets - self.products @ shares
