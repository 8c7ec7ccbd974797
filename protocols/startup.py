"""What each of navsim's programs does first, before it imports anything large."""

import gc
import os

OBJECTS_PER_COLLECTION = 50_000
"""At Python's usual 700, collections take a sixth of the time that the imports do, and free nothing."""


def tune() -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the matrices are tiny, and idle threads spin
    gc.set_threshold(OBJECTS_PER_COLLECTION)
