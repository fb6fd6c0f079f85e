"""Compiled code. The names below are public, for featurizers that compile their own loops."""

from .jit import helper, inline, kernel, reads, writes
from .lanes import load_word, store_word, weighted_rows

__all__ = ["helper", "inline", "kernel", "load_word", "reads", "store_word", "weighted_rows", "writes"]
