import fcntl
import os
import pickle
import shutil
from pathlib import Path

import pytest
from hypothesis import settings

from fmrilica.execution import resources

resources.keep_libraries_serial()  # before numpy is imported: the tests run side by side
pytest.register_assert_rewrite("running")
settings.register_profile("quick", max_examples=60, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")

LONGEST = tuple(
    f"test_the_{name}" for name in ("image_runs", "seven", "tutorial", "job_", "plugin_")
)
PROGRAMS = {
    "browser": ["chromium"],
    "workbench": ["wb_command"],
    "slurm": ["slurmctld", "slurmd", "sbatch", "munged", "ip", "nsenter"],
    "container": ["buildah", "mmdebstrap", "bwrap", "setpriv"],
    "mount": ["unshare", "mount"],
}


def _lacking(rig):
    if rig == "time":
        return None if os.environ.get("FMRILICA_LONG_TESTS") else "set FMRILICA_LONG_TESTS=1"
    if rig == "data":
        found = Path(os.environ.get("FMRILICA_TEST_DATA", ""), "auditory").is_dir()
        return None if found else "FMRILICA_TEST_DATA does not name the folder of real datasets"
    if missing := [program for program in PROGRAMS[rig] if not shutil.which(program)]:
        return f"the {rig} tests need {', '.join(missing)}"
    if rig not in ("browser", "workbench") and os.geteuid() != 0:
        return f"the {rig} tests need root"
    if rig == "mount" and os.system("unshare --mount true 2>/dev/null"):
        return "mount namespaces are not allowed here"
    return None


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    for marker in item.iter_markers("rig"):
        if reason := _lacking(*marker.args):
            (pytest.fail if os.environ.get("FMRILICA_REQUIRE_RIGS") else pytest.skip)(reason)


def pytest_collection_modifyitems(items):
    """The longest first, so that no worker is left alone with one at the end."""
    items.sort(key=lambda item: not item.name.startswith(LONGEST))


@pytest.fixture(scope="session")
def app():
    """The command line, in this process: see ``running.run_command``."""
    from running import run_command

    from fmrilica.formats.external import template
    from fmrilica.reports import pages

    template.tissues(), pages.precompile()  # once, as for a study of many runs
    return run_command


@pytest.fixture(scope="session")
def build_once(tmp_path_factory, app):
    """Return what ``build(folder)`` gave the first worker to ask. Tests must not change it."""
    root = tmp_path_factory.getbasetemp()
    if "PYTEST_XDIST_WORKER" in os.environ:
        root = root.parent

    def built(build):
        folder = root / f"{build.__module__}.{build.__name__}"
        stored = Path(f"{folder}.pickle")
        with Path(f"{folder}.lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not stored.exists():
                shutil.rmtree(folder, ignore_errors=True)  # what a failed attempt left
                folder.mkdir()
                stored.write_bytes(pickle.dumps(build(folder)))
        return pickle.loads(stored.read_bytes())

    return built


@pytest.fixture
def bids(tmp_path, app):
    from datasets import Bids

    return Bids(tmp_path / "bids", app)


@pytest.fixture(scope="session")
def real_data():
    return Path(os.environ["FMRILICA_TEST_DATA"])
