"""This module runs one node inside a Slurm job. Its arguments are the files NODE and OUTCOME."""

import pickle
import sys
import time
from pathlib import Path

from fmrilica.execution import resources

LATE_SECONDS = 90.0  # a network file system (NFS) may take a minute to show a new file


def main(pickled: Path, outcome: Path) -> None:
    """Run the pickled node. Write its traceback to ``outcome``, or an empty file on success."""
    resources.keep_libraries_serial()
    with resources.importing():  # late: they load numpy
        from fmrilica.execution.scheduler import configure_nipype, run_node
        from fmrilica.formats.io import files

        configure_nipype()
        _await([pickled])
        node = pickle.loads(pickled.read_bytes())
    _await([Path(result) for result, _ in node.input_source.values()])
    files.write_text(outcome, run_node(node) or "")


def _await(paths: list[Path]) -> None:
    """Wait for files that another host wrote. If one never appears, reading it will report that."""
    deadline = time.monotonic() + LATE_SECONDS
    while not all(path.exists() for path in paths) and time.monotonic() < deadline:
        time.sleep(1)


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
