"""The right-hand sides that a stage solves for."""

from dataclasses import dataclass

DATA = 0


@dataclass(frozen=True)
class Columns:
    """In order: the data, the covariates, the probe, and the terms of the trend.

    The probe is random signs that pass through a cascade as the data do, to measure tr(I − A).
    Only the coarsest stage solves for the trend.
    """

    n_covariates: int
    has_probe: bool
    n_terms: int = 0

    @property
    def observed(self) -> slice:
        """The data and the covariates."""
        return slice(0, 1 + self.n_covariates)

    @property
    def covariates(self) -> slice:
        return slice(1, self.observed.stop)

    @property
    def probe(self) -> int:
        return self.observed.stop

    @property
    def trend(self) -> slice:
        return slice(self.probe + self.has_probe, len(self))

    def __len__(self) -> int:
        return self.probe + self.has_probe + self.n_terms
