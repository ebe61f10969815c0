"""A tqdm bar that compiled code updates through host callbacks."""

import threading
from typing import Any

import jax
import numpy as np
from jax import Array

# The open bar, if any. All pieces of a run share it, and under `vmap` it follows the longest run.
_bars: list[Any] = []
# XLA may run the callbacks of a batch on several threads at once.
_lock = threading.Lock()


def require_tqdm() -> Any:
    try:
        from tqdm.auto import tqdm
    except ImportError as error:
        raise ImportError("progress=True needs tqdm: pip install tqdm") from error
    return tqdm


def _update(num_evals: Any, value: Any, residual: Any, last: Any) -> None:
    if not _bars:
        if last:
            return
        _bars.append(require_tqdm()(desc="gmm_jax", unit=" evals"))
    bar = _bars[0]
    count = int(np.asarray(num_evals))
    if count >= bar.n:
        bar.set_postfix_str(f"F={float(value):.7g}, residual={float(residual):.1e}", False)
        bar.update(count - bar.n)
    if last:
        _bars.pop().close()


def _show(*report: Any) -> None:
    with _lock:
        _update(*report)


def show(num_evals: Array, value: Array, residual: Array, *, last: bool = False) -> None:
    jax.debug.callback(_show, num_evals, value, residual, last)
