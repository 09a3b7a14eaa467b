"""Room for results, in whichever size of page the system hands over faster.

A quick run can spend most of its time in first touching the memory for its result. NumPy asks Linux
for huge pages, which usually take a seventh of the time that small ones do. But a virtual machine
may give its free huge pages back to its host, and then each takes three times as long as the small
pages that are left free between those in use.
"""

from __future__ import annotations

import ctypes
import mmap
import sys
import time

import numpy as np

from spatialsir.arrays import Array

_HUGE_PAGE = 2 * 2**20  # Bytes.
_FEWEST_BYTES = 2 * _HUGE_PAGE  # NumPy asks for huge pages from here on.
_MOST_BYTES = 64 * _HUGE_PAGE  # Beyond this the loose small pages would run out.
_SLOW_SECONDS = 1e-3  # About what the same memory takes in small pages.


def room_for(*shape: int) -> Array:
    """As `np.empty`, for an array that is about to be filled."""
    array = np.empty(shape)
    if sys.platform == "linux" and _FEWEST_BYTES <= array.nbytes <= _MOST_BYTES:
        _take_huge_pages_while_quick(array.reshape(-1))
    return array


def _take_huge_pages_while_quick(array: Array) -> None:
    address = array.ctypes.data
    for offset in range(-address % _HUGE_PAGE, array.nbytes - _HUGE_PAGE, _HUGE_PAGE):
        began = time.thread_time()  # Unlike the clock, it stops while another process has the core.
        array[offset // array.itemsize] = 0.0
        if time.thread_time() - began > _SLOW_SECONDS:
            taken = offset + _HUGE_PAGE
            _ask_for_small_pages(address + taken, array.nbytes - taken)
            return


def _ask_for_small_pages(address: int, length: int) -> None:
    """It is only advice, so a refusal does no harm."""
    if sys.platform == "linux":
        advise = ctypes.CDLL(None).madvise
        advise(ctypes.c_void_p(address), ctypes.c_size_t(length), mmap.MADV_NOHUGEPAGE)
