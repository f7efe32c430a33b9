"""This module defines the errors that a user can fix.

Their exit codes are those of the draft BIDS execution specification.
"""

import errno
from os import PathLike

StrPath = str | PathLike[str]
_NAMED_IN_MESSAGES = 6


class UserError(Exception):
    """This error is shown without a traceback. It names the file, the cause and the remedy."""

    exit_code = 1


class BadUsage(UserError):
    exit_code = 2


class InvalidBIDS(UserError):
    exit_code = 16


class NothingFound(UserError):
    exit_code = 18


class BadData(UserError):
    exit_code = 65


class MissingInput(UserError):
    exit_code = 66


class CannotWrite(UserError):
    exit_code = 73


class NoSpace(CannotWrite):
    """The disk or quota is full. This stops the whole job, as every other run would fail too."""


def from_os_error(error: OSError) -> UserError:
    """Turn an error of the operating system into a message for the user.

    Inputs are checked when they are opened, so the cause is nearly always a failed write.
    """
    where = error.filename or "the output or work folder"
    if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return NoSpace(
            f"Cannot write {where}: {error.strerror}. The disk is full or a quota has been "
            "reached. Free some space or choose another folder, then run the same command to "
            "resume."
        )
    if error.errno in (errno.EACCES, errno.EPERM, errno.EROFS):
        return CannotWrite(
            f"Cannot use {where}: {error.strerror}. Fix its permissions, or choose another folder."
        )
    return UserError(
        f"{error}. If files were removed from the work folder while it was in use, delete that "
        "folder and run the command again."
    )


def listed(names: list[str]) -> str:
    """Join the first few distinct names with commas, and say how many more there are."""
    names = list(dict.fromkeys(names))
    more = len(names) - _NAMED_IN_MESSAGES
    return ", ".join(names[:_NAMED_IN_MESSAGES]) + (f" and {more} more" if more > 0 else "")
