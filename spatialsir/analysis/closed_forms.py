"""What is known exactly about the SIR model."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from spatialsir.errors import InputError, not_negative, one_of, positive, shown
from spatialsir.models.parameters import checked_value


def _log_depletion(lam: Any, seed: float) -> Any:
    """The largest z with 1 + seed - exp(-z) = lam·z, by Newton's method from above.

    In z = -log(S/S₀) nothing underflows, and there is no branch point as Lambert's W has at lam =
    1.
    """
    z = (1 + seed) / np.maximum(lam, 1e-300)
    for _ in range(70):
        excess, slope = seed - np.expm1(-z) - lam * z, np.exp(-z) - lam
        z = z - np.where(excess < 0, excess / np.minimum(slope, -1e-300), 0.0)
    return z


def escape_fraction(lam: ArrayLike) -> Any:
    """The share σ of the susceptible that a wave leaves: σ - λ·log σ = 1, for λ = 1/R₀.

    It is 1 where λ ≥ 1, because there is no wave.
    """
    values = checked_value("λ", lam)
    if not isinstance(values, float | np.ndarray) or np.min(values, initial=0) < 0:
        raise InputError(f"λ is {shown(lam)}. Give numbers of 0 or more; λ is 1/R₀.")
    below = np.asarray(values) < 1
    sigma = np.where(below, np.exp(-_log_depletion(np.where(below, values, 0.5), 0.0)), 1.0)
    return sigma if sigma.ndim else float(sigma)


@dataclass(frozen=True)
class SIRTheory:
    """Closed forms for `models.sir` with constant rates, from these numbers on day 0."""

    beta: float
    gamma: float
    susceptible: float
    infected: float
    recovered: float = 0.0
    _: KW_ONLY
    incidence: str = "frequency"

    def __post_init__(self) -> None:
        for key in ("beta", "gamma", "susceptible"):
            positive(key, getattr(self, key))
        for key in ("infected", "recovered"):
            not_negative(key, getattr(self, key))
        one_of("incidence", self.incidence, ("frequency", "mass-action"))

    @classmethod
    def from_scaled(
        cls, lam: float, time_scale: float, susceptible: float, infected: float
    ) -> SIRTheory:
        """The mass-action model with this λ, in which a unit of scaled time is
        `time_scale` days.
        """
        beta = 1 / (positive("time_scale", time_scale) * positive("susceptible", susceptible))
        return cls(
            beta, positive("λ", lam) / time_scale, susceptible, infected, incidence="mass-action"
        )

    @property
    def threshold(self) -> float:
        """The number of susceptible at which the infected peak."""
        people = self.susceptible + self.infected + self.recovered
        return self.gamma / self.beta * (people if self.incidence == "frequency" else 1.0)

    @property
    def lam(self) -> float:
        """λ = γ/(βS₀), the one parameter that scaling leaves."""
        return self.threshold / self.susceptible

    @property
    def time_scale(self) -> float:
        """The days in a unit of scaled time, 1/(βS₀)."""
        return self.lam / self.gamma

    def length_scale(self, diffusion: float) -> float:
        """The km in a unit of scaled length, √(D/(βS₀))."""
        return math.sqrt(not_negative("diffusion", diffusion) * self.time_scale)

    def orbit(self, susceptible: ArrayLike) -> Any:
        """The infected when this many are susceptible: I + S - (γ/β)·log S never changes."""
        left = np.asarray(susceptible, float)
        return (
            self.infected
            + self.susceptible
            - left
            + self.threshold * np.log(left / self.susceptible)
        )

    @property
    def peak(self) -> float:
        """The most who are infected at once."""
        return float(self.orbit(min(self.threshold, self.susceptible)))

    @property
    def final_susceptible(self) -> float:
        """Those who are never infected."""
        return self.susceptible * math.exp(
            -_log_depletion(self.lam, self.infected / self.susceptible)
        )

    @property
    def final_size(self) -> float:
        """Those who are infected after day 0."""
        return self.susceptible - self.final_susceptible
