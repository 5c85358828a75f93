"""Every error that physnet raises on purpose."""


class PhysnetError(Exception):
    """The base of every error raised on purpose."""


class InputError(PhysnetError, ValueError):
    """An argument has a value that cannot be used."""


class InputTypeError(InputError, TypeError):
    """An argument is the wrong kind of object."""


class InputIndexError(InputError, IndexError):
    """A node or an edge does not exist."""


class SolveError(PhysnetError, RuntimeError):
    """No equilibrium was found: the solve is singular, or it did not converge."""


class UnsupportedError(PhysnetError, NotImplementedError):
    """A combination of features that cannot give a right answer."""


class TooLargeError(PhysnetError, MemoryError):
    """A request that cannot fit in memory."""

    def __new__(cls, *args: object) -> "TooLargeError":
        # Dask unpickles an error through `__new__`, and MemoryError's refuses this class.
        return PhysnetError.__new__(cls, *args)


class FileError(PhysnetError, OSError, ValueError):
    """A file cannot be read or written, or does not hold what it should."""


class MissingFileError(FileError, FileNotFoundError):
    """A file does not exist."""


class FileWarning(UserWarning):
    """Something in a file was left out, or may have been misunderstood."""
