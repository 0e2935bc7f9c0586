"""The recursion of Algorithm 1."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._errors import IdekfError
from .._types import Array
from ._noise import Evidence, Noise

Model = Callable[[Array], tuple[Array, Array]]


def predict_covariance(covariance: Array, transition: Array, process_noise: Array) -> Array:
    """Line 6: F P F^T + Q, all (n, n)."""
    return transition @ covariance @ transition.T + process_noise


def correct(covariance: Array, evidence: Evidence) -> tuple[Array, Array]:
    """Lines 7, 8 and 11: the state's correction, (n,), and its new covariance, (n, n).

    P (I + S P)^-1 inverts neither P nor S, so both may be singular.
    """
    system = covariance @ evidence.information
    system.flat[:: len(system) + 1] += 1.0
    posterior = np.linalg.solve(system, covariance)
    posterior = (posterior + posterior.T) / 2
    return posterior @ evidence.gradient, posterior


class Filter:
    """Algorithm 1 for a state vector, (n,), with covariance, (n, n)."""

    def __init__(self, state: Array, covariance: Array) -> None:
        self.state = np.array(state, float)
        self.covariance = np.array(covariance, float)
        if self.state.ndim != 1 or self.covariance.shape != self.state.shape * 2:
            raise IdekfError(f"a state of shape {self.state.shape} cannot have a {self.covariance.shape} covariance")

    def predict(self, dynamics: Model, process_noise: Array) -> None:
        """Lines 3 and 6. `dynamics(x)` returns f(x), (n,), and its Jacobian F, (n, n)."""
        self.state, transition = dynamics(self.state)
        self.covariance = predict_covariance(self.covariance, transition, process_noise)

    def update(self, measurement: Array, model: Model, noise: Noise) -> None:
        """Lines 4, 5 and 7 to 11. `model(x)` returns g(x), (*grid, m), and its Jacobian G, (*grid, m, n)."""
        expected, jacobian = model(self.state)
        if np.shape(measurement) != expected.shape:
            raise IdekfError(f"the measurement is {np.shape(measurement)} but the model predicts {expected.shape}")
        step, self.covariance = correct(self.covariance, noise.evidence(jacobian, measurement - expected))
        self.state = self.state + step
