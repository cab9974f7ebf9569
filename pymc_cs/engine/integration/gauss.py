"""A few weighted points that average smooth functions as a great many do."""

import numpy as np


class GaussRules:
    """The Gauss rules, of any size, of a distribution on the line that is given by weighted nodes.

    They are exact for polynomials in asinh((x − mean)/sd), which grows slowly enough that a long
    tail does not draw the points away from the bulk.
    """

    def __init__(self, nodes: np.ndarray, weights: np.ndarray) -> None:
        weights = weights / weights.sum()
        self._centre = float(weights @ nodes)
        self.sd = float(np.sqrt(weights @ (nodes - self._centre) ** 2))
        self._unit = 3 * self.sd or 1.0
        self._compressed = np.arcsinh((nodes - self._centre) / self._unit)
        self._basis = np.sqrt(weights)[None]

    def rule(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """At most ``count`` points, and their weights."""
        basis = np.empty((max(count, len(self._basis)), len(self._compressed)))
        done = len(self._basis)
        basis[:done] = self._basis
        while done < count:  # Lanczos: each orthonormal polynomial from the last
            vector = self._compressed * basis[done - 1]
            for _ in range(2):
                vector -= basis[:done] @ vector @ basis[:done]
            if (norm := np.sqrt(vector @ vector)) < 1e-10:
                break
            basis[done] = vector / norm
            done += 1
        self._basis = basis[:done]
        used = basis[: min(count, done)]
        points, vectors = np.linalg.eigh(used * self._compressed @ used.T)
        return self._centre + self._unit * np.sinh(points), vectors[0] ** 2
