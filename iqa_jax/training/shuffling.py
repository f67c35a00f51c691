"""The order of Grain's `shuffle`, for a whole epoch at once.

Grain enciphers one index at a time, which takes longer than a head's steps. Another order would
change the results of a seed, and the course of a run that an earlier release began.
"""

import math

import numpy as np

_WORD = 2**32


def shuffled(count: int, seed: int, epoch: int) -> np.ndarray:
    """A permutation: each index is enciphered again and again, until it is below `count`."""
    half = max(8, math.ceil((count - 1).bit_length() / 2))
    following = _simon(half, _round_keys((seed + epoch) % _WORD))
    while following[:count].max() >= count:  # each pass skips twice as far
        following = np.where(following < count, following, following[following])
    return following[:count]


def _simon(half: int, keys: list[int]) -> np.ndarray:
    """The Simon cipher (Beaulieu et al. 2013) of every number of twice `half` bits."""
    mask, words = 2**half - 1, np.arange(2**half)
    one, two, eight = ((words << n | words >> half - n) & mask for n in (1, 2, 8))
    mixed, (left, right) = one & eight ^ two, np.divmod(np.arange(4**half), 2**half)
    for key in keys:
        left, right = right, left ^ mixed[right] ^ key & mask
    return left << half | right


def _round_keys(seed: int) -> list[int]:
    """Four words of C++'s `seed_seq`, as its standard defines them."""
    words = [0x8B8B8B8B] * 4
    for k in range(8):
        before, own, p, q = ((k + step) % 4 for step in (-1, 0, 1, 2))
        if k < 4:
            x = words[own] ^ words[p] ^ words[before]
            first = 1664525 * (x ^ x >> 27) % _WORD
            words[own] = (first + (1, 1 + seed, 2, 3)[k]) % _WORD
            words[p], words[q] = (words[p] + first) % _WORD, (words[q] + words[own]) % _WORD
        else:
            x = (words[own] + words[p] + words[before]) % _WORD
            first = 1566083941 * (x ^ x >> 27) % _WORD
            words[own] = (first - own) % _WORD
            words[p], words[q] = words[p] ^ first, words[q] ^ words[own]
    return words
