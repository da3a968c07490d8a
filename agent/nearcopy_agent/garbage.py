"""Keeps Python's collections of garbage short, however many copies the agent holds."""

import gc
import time
from typing import Any

# At Python's 700, a burst of fills walks the same young objects again and again.
_THRESHOLDS = 10_000, 3, 3
_LONG_SECONDS = 0.02


def keep_collections_short() -> None:
    """Once a full collection has taken long, what survived it is not looked at again.

    That is nearly all the scores of copies, which form no cycles. Reference counts still free them.
    """
    began = 0.0

    def watch(phase: str, info: dict[str, Any]) -> None:
        nonlocal began
        if phase == "start":
            began = time.thread_time()
        elif info["generation"] == 2 and time.thread_time() - began > _LONG_SECONDS:
            gc.freeze()

    gc.freeze()  # the modules
    gc.set_threshold(*_THRESHOLDS)
    gc.callbacks.append(watch)
