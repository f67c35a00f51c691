"""Counts how often the host waits for a device."""

import contextlib
import threading
from unittest import mock

import jax
import numpy as np


@contextlib.contextmanager
def counted_waits():
    """Yields a list with an entry for each call that needs a device's result, in any thread."""
    waits, within = [], threading.local()

    def counting(function, needs_a_result):
        def counted(*arguments, **options):
            if getattr(within, "call", False) or not needs_a_result(*arguments[:1]):
                return function(*arguments, **options)
            waits.append(function)
            within.call = True
            try:
                return function(*arguments, **options)
            finally:
                within.call = False

        return counted

    array = type(jax.numpy.zeros(0))

    def has_arrays(tree=None):
        return any(isinstance(leaf, array) for leaf in jax.tree.leaves(tree))

    # On a CPU, NumPy reads an array's memory without calling any of its methods.
    ways = {
        jax: ("device_get", "block_until_ready"),
        np: ("array", "asarray", "stack", "concatenate"),
        array: ("block_until_ready", "item", "tolist", "__array__", "__bool__", "__float__"),
    }
    with contextlib.ExitStack() as stack:
        for owner, names in ways.items():
            for name in names:
                counted = counting(getattr(owner, name), has_arrays)
                stack.enter_context(mock.patch.object(owner, name, counted))
        yield waits
