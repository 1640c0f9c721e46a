"""Arnoldi's method on the resolvent itself. It takes few solves, and they need not be exact."""

from typing import NamedTuple

import numpy as np

from pgradiv.runtime.arrays import Array
from pgradiv.runtime.parallel import global_sum
from pgradiv.studies.resolvent import Resolvent


class Ritz(NamedTuple):
    """An approximate mode."""

    value: complex  # growth rate + i × angular frequency
    misfit: float  # its relative residual in the resolvent
    mixture: Array  # of the basis


class Arnoldi:
    def __init__(self, resolvent: Resolvent, start: Array, most: int) -> None:
        self._resolvent, self._comm, self.size = resolvent, resolvent.equations.comm, 0
        self.most = min(most, resolvent.free_count // 2)
        self._basis = np.empty((self.most + 1, start.size))
        self._hessenberg = np.zeros((self.most + 1, self.most))
        self._basis[0] = start / self._length(start)

    def extend(self, count: int, rtol: float) -> None:
        for size in range(self.size + 1, min(self.size + count, self.most) + 1):
            vector = self._resolvent.inverted(self._basis[size - 1], rtol)
            for _ in range(2):
                parts = global_sum(self._comm, self._basis[:size] @ (self._resolvent.weights * vector))
                vector -= parts @ self._basis[:size]
                self._hessenberg[:size, size - 1] += parts
            self._hessenberg[size, size - 1] = length = self._length(vector)
            self._basis[size], self.size = vector / (length or 1), size

    def ritz_pairs(self) -> list[Ritz]:
        """List one of each conjugate pair, the least stable first."""
        size = self.size
        inverses, mixtures = self._comm.bcast(np.linalg.eig(self._hessenberg[:size, :size]))
        values = self._resolvent.shift - 1 / inverses.astype(complex)
        misfits = self._hessenberg[size, size - 1] * np.abs(mixtures[-1] / inverses)
        pairs = map(Ritz, values.tolist(), misfits.tolist(), mixtures.T)
        return sorted((pair for pair in pairs if pair.value.imag >= 0), key=lambda pair: -pair.value.real)

    def most_like(self, vector: Array) -> Ritz:
        """Return the pair that is nearest to a complex vector, or to its conjugate."""
        weighted, basis = self._resolvent.weights * vector, self._basis[: self.size]
        along = global_sum(self._comm, basis @ weighted.real + 1j * (basis @ weighted.imag))
        return max(self.ritz_pairs(), key=lambda pair: np.abs([along, along.conj()] @ pair.mixture).max())

    def span_of(self, pairs: list[Ritz]) -> list[Array]:
        """Return a real orthonormal basis of these modes."""
        parts = [part for p in pairs for part in [p.mixture.real, p.mixture.imag][: 1 + (p.value.imag > 0)]]
        rows = np.reshape(parts, (-1, self.size)) @ self._basis[: self.size]
        for _ in range(2 * bool(pairs)):
            rows = np.linalg.solve(np.linalg.cholesky(global_sum(self._comm, rows @ rows.T)), rows)
        return list(rows)

    def _length(self, vector: Array) -> float:
        return float(np.sqrt(global_sum(self._comm, vector @ (self._resolvent.weights * vector))))
