"""The residual and Newton's matrix from the compiled kernels, with the terms that those do not cover."""

import numpy as np

from pgradiv.equations.flow import Sample
from pgradiv.equations.terms.base import Term
from pgradiv.equations.terms.compiled import CompiledTerm
from pgradiv.equations.terms.transport import ScalarTerm
from pgradiv.runtime.arrays import Array


class FusedTerms:
    def __init__(self, compiled: list[CompiledTerm], terms: list[Term]) -> None:
        replaced = tuple(kind for term in compiled for kind in term.replaces)
        self._terms = [*compiled, *(term for term in terms if not isinstance(term, replaced))]

    def add_residual(self, flow: Sample, residual: Array, only_scalars: bool = False) -> None:
        for term in self._chosen(only_scalars):
            term.add_residual(flow, residual)

    def add_jacobian(self, flow: Sample, fields: range, scales: Array, blocks: Array) -> None:
        """For all fields or one scalar. `blocks` and `scales` end with (column's field, row's field)."""
        for term in self._chosen(only_scalars=len(fields) == 1):
            if isinstance(term, CompiledTerm):
                term.add_jacobian(flow, fields, scales, blocks)
            for row, column, entries, factor in term.linearisation(flow):
                if row in fields and column in fields:
                    place = column - fields.start, row - fields.start
                    is_used = entries != 0  # a term on a boundary has few
                    used = (
                        np.flatnonzero(is_used)
                        if np.count_nonzero(is_used) < len(entries) / 4
                        else slice(None)
                    )
                    blocks[(used, *place)] += factor * scales[place] * entries[used]

    def _chosen(self, only_scalars: bool) -> list[Term]:
        return [term for term in self._terms if isinstance(term, ScalarTerm) or not only_scalars]
