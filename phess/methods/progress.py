"""How a solve on one grid has gone so far."""

import math

from .certificate import ACCEPTABLE, Certificate


class Progress:
    def __init__(self) -> None:
        self.history: list[float] = []  # max |s|
        self.norms: list[float] = []  # of the SNES's function
        self.certificate: Certificate | None = None  # the latest
        self.iteration = 0
        self.best_at = 0
        self.acceptable_at: int | None = None  # the first iteration that would do, if no better one came
        self._best = math.inf

    def record(self, iteration: int, certificate: Certificate, norm: float) -> None:
        self.iteration, self.certificate = iteration, certificate
        self.history.append(certificate.residual)
        self.norms.append(norm)
        if certificate.norm < 0.999 * self._best:
            self._best, self.best_at = certificate.norm, iteration
        if self.acceptable_at is None and certificate.within(ACCEPTABLE):
            self.acceptable_at = iteration

    @property
    def iterations_without_gain(self) -> int:
        return self.iteration - self.best_at
