"""A setting of the whole process, which a command may make and a library may not."""

import ctypes
import platform

# The numbers of two parameters of glibc's `mallopt`.
_TRIM_THRESHOLD = -1
_MMAP_THRESHOLD = -3


def keep_heap() -> None:
    """Stop glibc from returning each step's large arrays to the system.

    Getting them back costs a third of a step.
    """
    if platform.libc_ver()[0] == "glibc":
        library = ctypes.CDLL(None)
        library.mallopt(_TRIM_THRESHOLD, 2**29)
        library.mallopt(_MMAP_THRESHOLD, 2**25)
