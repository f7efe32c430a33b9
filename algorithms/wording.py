"""This module helps to word messages. It imports nothing, so that the other layers can use it."""


def counted(count: int, singular: str, plural: str | None = None) -> str:
    """Return a count and the words that agree with it. By default, the plural adds an "s".

    >>> counted(1, "run"), counted(0, "run"), counted(3, "voxel was", "voxels were")
    ('1 run', '0 runs', '3 voxels were')
    """
    return f"{count} {singular if count == 1 else plural or singular + 's'}"
