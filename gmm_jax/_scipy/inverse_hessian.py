"""The `hess_inv` of `minimize`."""

import numpy as np
from scipy.sparse.linalg import LinearOperator


class InverseHessian(LinearOperator):
    """The operator `diag(diagonal) + left.T @ right`, which is symmetric."""

    def __init__(self, diagonal: np.ndarray, left: np.ndarray, right: np.ndarray) -> None:
        super().__init__(float, (diagonal.size, diagonal.size))
        self._parts = (diagonal, left, right)

    def _matvec(self, g: np.ndarray) -> np.ndarray:
        diagonal, left, right = self._parts
        return diagonal * g.ravel() + (right @ g.ravel()) @ left

    _rmatvec = _matvec

    def todense(self) -> np.ndarray:
        diagonal, left, right = self._parts
        return np.diag(diagonal) + left.T @ right

    def __reduce__(self) -> tuple[type, tuple[np.ndarray, ...]]:
        return InverseHessian, self._parts
