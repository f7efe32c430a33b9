"""This module recognises whether an input file is still the one that a result was made from."""

import os
import zlib
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from urllib.parse import unquote, urlparse

from fmrilica.formats.bids.dataset import Dataset
from fmrilica.formats.io import files
from fmrilica.formats.io.errors import MissingInput, UserError

# By BIDS URI, the fingerprint of each input file.
Fingerprints = dict[str, str]

# A large file is sampled, so that checking a study does not read all its data again. Preprocessing
# changes every part of a run, and the end of a gzip file holds a checksum of all its content.
_N_BLOCKS, _BLOCK_BYTES = 32, 1 << 16


def fingerprint(path: Path) -> str:
    """Return a short text that changes with the content of a file, but not with its date."""
    size, crc = path.stat().st_size, 0
    with path.open("rb") as file:
        if size <= _N_BLOCKS * _BLOCK_BYTES:
            crc = zlib.crc32(file.read())
        else:
            for block in range(_N_BLOCKS):
                file.seek(block * (size - _BLOCK_BYTES) // (_N_BLOCKS - 1))
                crc = zlib.crc32(file.read(_BLOCK_BYTES), crc)
    return f"{size}:crc{crc:08x}"


def fingerprints(paths: Iterable[tuple[str, Path]]) -> Fingerprints:
    """Return the fingerprint of each path by its URI. A pipe or an unfetched link has none."""
    return {uri: fingerprint(path) for uri, path in paths if _has_content(path)}


def by_location(paths: Iterable[Path]) -> Fingerprints:
    """Return the fingerprints of files that belong to no dataset, such as an atlas."""
    return fingerprints((path.absolute().as_uri(), path) for path in paths)


def _has_content(path: Path) -> bool:
    with suppress(UserError):
        files.require_readable(path)
        return path.is_file()
    return False


class SourceFiles:
    """This finds the input files that the sidecars in ``output`` name.

    The current ``links`` are tried first, because a container may mount the input elsewhere. The
    links that the output recorded are tried last.
    """

    def __init__(self, output: Path, links: dict[str, Path]) -> None:
        recorded = Dataset.open(output).description.get("DatasetLinks", {})
        self._links, self._recorded = links, {name: _local(uri) for name, uri in recorded.items()}

    def find(self, uri: str) -> Path:
        """Return the file of a URI, or raise an error that says where it was looked for."""
        if path := self._existing(uri):
            return path
        roots = " or ".join(map(str, self._roots(uri))) or "the input datasets"
        raise MissingInput(
            f"{uri.split(':', 2)[-1]} is not in {roots}. Dual regression reads the runs again, so "
            "give the same BIDS_DIR and --derivatives as at the participant level."
        )

    def present(self, recorded: Fingerprints) -> Fingerprints:
        """Return the fingerprints as they are now. A file that cannot be read keeps its own."""
        paths = ((uri, self._existing(uri)) for uri in recorded)
        return recorded | fingerprints((uri, path) for uri, path in paths if path)

    def is_gone(self, uri: str) -> bool:
        """Return True if the file's dataset is there, but the file is not."""
        name = uri.split(":")[1]
        root = self._links.get(name) or self._recorded.get(name)
        return bool(root and not self._existing(uri) and any(root.glob("sub-*")))

    def _roots(self, uri: str) -> list[Path]:
        name = uri.split(":")[1]
        roots = [self._links.get(name), *self._links.values(), self._recorded.get(name)]
        return [root for root in dict.fromkeys(roots) if root]

    def _existing(self, uri: str) -> Path | None:
        paths = [_local(uri)]
        if uri.startswith("bids:"):
            paths = [root / uri.split(":", 2)[2] for root in self._roots(uri)]
        return next(filter(os.path.lexists, paths), None)


def _local(uri: str) -> Path:
    return Path(unquote(urlparse(uri).path))
