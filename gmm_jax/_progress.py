"""A tqdm bar that compiled code updates through host callbacks."""

import functools
from typing import Any

import jax
import numpy as np
from jax import Array


class Bar:
    """One bar for each run of the compiled program. Under `vmap` it follows the longest run."""

    def __init__(self) -> None:
        try:
            from tqdm.auto import tqdm
        except ImportError as error:
            raise ImportError("progress=True needs tqdm: pip install tqdm") from error
        self._open = functools.partial(tqdm, desc="gmm_jax", unit=" evals")
        self._bar: Any = None

    def update(self, num_evals: Array, value: Array, residual: Array) -> None:
        jax.debug.callback(self._show, num_evals, value, residual, False)

    def close(self, num_evals: Array, value: Array, residual: Array) -> None:
        jax.debug.callback(self._show, num_evals, value, residual, True)

    def _show(self, num_evals: Any, value: Any, residual: Any, last: Any) -> None:
        if self._bar is None:
            if last:
                return
            self._bar = self._open()
        bar, count = self._bar, int(np.asarray(num_evals))
        if count >= bar.n:
            bar.set_postfix_str(f"F={float(value):.7g}, residual={float(residual):.1e}", False)
            bar.update(count - bar.n)
        if last:
            bar.close()
            self._bar = None
