"""This module opens inputs with clear errors, and writes files so that none is seen incomplete."""

import json
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from fmrilica.formats.io.errors import InvalidBIDS, MissingInput, StrPath, UserError

PARTIAL = ".partial"
_ANNEX_POINTER = b"/annex/objects/"


def require_readable(path: StrPath) -> None:
    """Raise an error if a file cannot be read, or if DataLad has not fetched its content."""
    path = Path(path)
    unfetched = MissingInput(
        f"{path} is a link to content that is missing. In a DataLad dataset, fetch it with "
        f"`datalad get {path}`."
    )
    if path.is_symlink() and not path.exists():
        raise unfetched
    try:
        if path.is_fifo():  # reading from a pipe would consume its content
            return
        with path.open("rb") as file:
            if file.read(len(_ANNEX_POINTER)) == _ANNEX_POINTER:
                raise unfetched
    except OSError as error:
        raise MissingInput(
            f"{path} cannot be read: {error.strerror}. Check the path and its permissions. In a "
            "container, also check that its folder is mounted."
        ) from error


def read_json(path: StrPath, problem: type[UserError] = InvalidBIDS) -> dict[str, Any]:
    """Read a JSON object. Raise ``problem`` if the file holds anything else."""
    require_readable(path)
    try:
        content = json.loads(Path(path).read_bytes())
    except ValueError as error:
        raise problem(f"{path} is not valid JSON: {error}. Correct the file.") from error
    if not isinstance(content, dict):
        raise problem(f"{path} does not contain a JSON object. The file should begin with '{{'.")
    return content


@contextmanager
def replacing(path: StrPath) -> Iterator[Path]:
    """Yield a hidden name beside ``path``. What is written there becomes ``path`` in one step."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}{PARTIAL}")
    try:
        yield partial
        partial.replace(path)
    except OSError as error:
        error.filename = error.filename or str(path)  # a full disk does not say which file
        raise
    finally:
        _delete(partial)


def remove(path: Path) -> None:
    path.unlink(missing_ok=True)


def remove_partials(folder: Path, start: str) -> None:
    """Remove the incomplete files that a killed job left, for names that begin with ``start``."""
    for partial in list(folder.glob(f".{start}*{PARTIAL}")):
        _delete(partial)


def _delete(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def write_text(path: StrPath, text: str) -> None:
    with replacing(path) as partial:
        partial.write_text(text, encoding="utf-8", errors="backslashreplace")


def write_json(path: StrPath, content: dict[str, Any]) -> None:
    write_text(path, json.dumps(content, indent=2, ensure_ascii=False, allow_nan=False) + "\n")


def copy(source: StrPath, path: StrPath) -> None:
    """Copy a file so that it appears only when it is complete, or copy each file of a folder."""
    if Path(source).is_dir():
        for file in Path(source).iterdir():
            copy(file, Path(path, file.name))
        return
    with replacing(path) as partial:
        shutil.copyfile(source, partial)
