"""Makes one preconditioner a part of another."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from .._backends import Backend
from .._mpi.matrix import DistributedMatrix
from .._mpi.shard import Shard
from .._operators import Operator, bind, is_matrix_free
from .._space.reductions import Reductions
from ._interface import Setup


@dataclass(frozen=True)
class Given(Setup):
    """Anything that a solver takes as M, once it is checked."""

    M: Any
    name: str

    def bind(self, backend: Backend, dtype: np.dtype, reductions: Reductions) -> Operator:
        return bind(self.M, self.name, backend, dtype, reductions)

    def adjoint(self) -> "Given":
        return Given(self.M.H if is_matrix_free(self.M) else self.M.conj().T, self.name)


def as_argument(block: Shard, dtype: np.dtype) -> Any:
    """A square block as a user would pass it to a preconditioner."""
    if block.reductions.comm is None:
        return block.local.astype(dtype, copy=False)
    return DistributedMatrix(global_rows(block).astype(dtype, copy=False), block.reductions.comm)


def global_rows(block: Shard) -> csr_array:
    """This rank's rows, with the columns numbered as in the whole matrix."""
    A = block.local
    if block.reductions.size == 1:
        return A
    columns = np.append(block.first + np.arange(block.own), block.ghosts)[A.indices]
    return csr_array((A.data, columns, A.indptr), (block.rows, block.columns)).sorted_indices()
