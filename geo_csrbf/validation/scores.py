"""How good predictions were, judged by values that the fit did not see."""

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from geo_csrbf.core.points import Array
from geo_csrbf.geo import transforms

# Normal deviates at which the CRPS integral is sampled; the rule is good to about 1 in 5,000.
_DEVIATES, _STEP = np.linspace(-6, 6, 241, retstep=True)


@dataclass(frozen=True)
class Forecast:
    """Normal distributions, on the scale of a fit, for values that were held out of it."""

    mean: Array
    std: Array
    """Of a new observation: the standard error and the noise together."""
    transform: str | None = None
    limits: Array | None = None
    """(2, n), in the data's units."""
    censoring: Array | int = 0
    """−1 where the value to be judged by is only an upper limit, and 1 where it is a lower one."""
    noise_beyond: Array | float = 0.0
    """(2, n): the noise that can carry an observation beyond each of ``limits``."""

    def quantile(self, probability: float) -> Array:
        """In the data's units."""
        return self._at(NormalDist().inv_cdf(probability))

    def interval(self, probability: float) -> tuple[Array, Array]:
        return self.quantile(0.5 - probability / 2), self.quantile(0.5 + probability / 2)

    @property
    def value(self) -> Array:
        return transforms.limited(self.transform, self.limits, self.mean)

    def misses(self, predicted: Array, observed: Array) -> Array:
        """Predicted less observed. A prediction that is beyond a limit does not miss it."""
        miss = predicted - observed
        return np.where(self.censoring * miss > 0, 0.0, miss)

    def crps(self, observed: Array) -> Array:
        """The continuous ranked probability score, as twice the mean loss of the quantiles.

        Quantiles pass through a transform unchanged, so one formula serves every scale.
        """
        normal, total = NormalDist(), np.zeros(len(observed))
        for deviate in _DEVIATES:
            miss = self.misses(self._at(deviate), observed)
            total += normal.pdf(deviate) * ((miss > 0) - normal.cdf(deviate)) * miss
        return 2 * _STEP * total

    def scores(self, observed: Array, interval: float) -> dict[str, float]:
        """``rmse``, ``mae``, ``bias`` (predicted less observed), ``crps`` and ``coverage``."""
        error = self.misses(self.value, observed)
        lower, upper = (self.misses(end, observed) for end in self.interval(interval))
        return {
            "rmse": float(np.sqrt(np.mean(error**2))),
            "mae": float(np.mean(np.abs(error))),
            "bias": float(np.mean(error)),
            "crps": float(np.mean(self.crps(observed))),
            "coverage": float(np.mean((lower <= 0) & (upper >= 0))),
        }

    def _at(self, deviate: float) -> Array:
        return transforms.observation(
            self.transform, self.limits, self.mean, deviate, self.std, self.noise_beyond
        )
