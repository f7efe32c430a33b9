"""This module makes jobs that share a folder take turns to work on a subject."""

import fcntl
import logging
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path

from fmrilica.formats.io.mounts import mount_options

LOCK_FILE = ".fmrilica.lock"
# With these options of Lustre, NFS and SMB, a lock is granted but other hosts do not see it.
# NFS's local_lock=flock is harmless, because it concerns another kind of lock than ours.
_LOCAL_LOCKS = ("localflock", "local_lock=all", "local_lock=posix", "nolock", "nobrl")

log = logging.getLogger("fmrilica")


@contextmanager
def locked(folder: Path, names: Iterable[str]) -> Iterator[None]:
    """Lock one byte of the folder's lock file for each name.

    The system frees such locks when a job ends in any way, so a lock is never stale. All jobs take
    the locks in the same order, so they cannot deadlock.
    """
    _warn_of_local_locks(folder)
    with (folder / LOCK_FILE).open("a") as file:
        for byte, name in sorted((zlib.crc32(name.encode()) >> 1, name) for name in names):
            try:
                fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB, 1, byte)
            except (BlockingIOError, PermissionError):
                log.info("Waiting for another job that is working on %s in %s", name, folder)
                fcntl.lockf(file, fcntl.LOCK_EX, 1, byte)
            except OSError:
                log.warning(
                    "The file system of %s does not support file locks. Do not run two jobs on the "
                    "same subject at the same time.",
                    folder,
                )
                break
        yield


@cache
def _warn_of_local_locks(folder: Path) -> None:
    """Warn, once for each folder, if its locks hold on this host only."""
    if found := [option for option in mount_options(folder) if option in _LOCAL_LOCKS]:
        log.warning(
            "%s is mounted with the option %s, so its file locks work on one computer only. Do not "
            "work on the same subject from two computers at the same time.",
            folder,
            found[0],
        )
