"""Puts an error into words for a user of either command."""


def cause_of(error: BaseException) -> str:
    """Describe an error for a user. One that we did not expect goes by its class."""
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    if isinstance(error, OSError | ValueError | MemoryError | NotImplementedError):
        return str(error) or type(error).__name__
    return f"{type(error).__name__}: {error} (KSAFBB_TRACEBACK=1 shows where)"
