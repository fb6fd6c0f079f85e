"""The keyed hashes: SipHash-1-3 (Aumasson and Bernstein) and the NH universal hash (Black et al.)."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .jit import helper, inline
from .lanes import load_word

State = tuple[Any, Any, Any, Any]
U64 = np.uint64
BLOCK_WORDS = 128
LOW_HALF = U64(0xFFFFFFFF)


@inline
def _rotate(word: Any, bits: int) -> Any:
    return (word << U64(bits)) | (word >> U64(64 - bits))


@inline
def _round(a: Any, b: Any, c: Any, d: Any) -> State:
    a, c = a + b, c + d
    b, d = _rotate(b, 13) ^ a, _rotate(d, 16) ^ c
    a, c = _rotate(a, 32) + d, c + b
    return a, _rotate(b, 17) ^ c, _rotate(c, 32), _rotate(d, 21) ^ a


@inline
def begin(first: Any, second: Any) -> State:
    return (
        first ^ U64(0x736F6D6570736575),
        second ^ U64(0x646F72616E646F6D),
        first ^ U64(0x6C7967656E657261),
        second ^ U64(0x7465646279746573),
    )


@inline
def absorb(state: State, word: Any) -> State:
    a, b, c, d = _round(state[0], state[1], state[2], state[3] ^ word)
    return a ^ word, b, c, d


@inline
def finish(state: State, words: int) -> Any:
    """The hash of a message of `words` whole words."""
    a, b, c, d = absorb(state, U64(8 * words) << U64(56))
    a, b, c, d = _round(a, b, c ^ U64(0xFF), d)
    a, b, c, d = _round(a, b, c, d)
    a, b, c, d = _round(a, b, c, d)
    return a ^ b ^ c ^ d


@inline
def token(word: Any) -> Any:
    """The 32 bits of a hash that are stored. Never 0, which marks an empty place."""
    return max(word & LOW_HALF, U64(1))


@inline
def _product(word: Any, key: Any) -> Any:
    return ((word + key) & LOW_HALF) * (((word >> U64(32)) + (key >> U64(32))) & LOW_HALF)


@helper
def digest(content: NDArray[np.uint8], form: int, keys: NDArray[np.uint64]) -> Any:
    """Compress each kilobyte with NH under two keys, then hash the results with SipHash."""
    state = absorb(absorb(begin(keys[0], keys[1]), U64(form)), U64(content.size))
    blocks = 0
    for start in range(0, content.size, 8 * BLOCK_WORDS):
        size = min(8 * BLOCK_WORDS, content.size - start)
        words = size // 8
        first = second = U64(0)
        for index in range(words):
            word = load_word(content, start + 8 * index)
            first += _product(word, keys[2 + index])
            second += _product(word, keys[2 + BLOCK_WORDS + index])
        if size > 8 * words:
            word = U64(0)
            for index in range(8 * words, size):
                word |= U64(content[start + index]) << U64(8 * (index % 8))
            first += _product(word, keys[2 + words])
            second += _product(word, keys[2 + BLOCK_WORDS + words])
        state = absorb(absorb(state, first), second)
        blocks += 1
    return finish(state, 2 + 2 * blocks)
