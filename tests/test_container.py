"""The Dockerfile, built by buildah and run by bubblewrap under Singularity's conditions."""

import json
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pytest
from datasets import REPOSITORY, Bids, head, simulate, tsv

pytestmark = pytest.mark.rig("container")

UID = 23456  # has no passwd entry
CA_BUNDLE = "/etc/ssl/certs/ca-certificates.crt"
APT_SOURCES = ("/etc/apt/sources.list.d/debian.sources", "/etc/apt/sources.list")

LOAD_MESHES = """
from fmrilica.formats.external.meshes import standard_mesh
for space, count in (("fsaverage5", 10242), ("fsLR", 32492)):
    for side in "LR":
        print(len(standard_mesh(space, side, count).sphere))
"""


def output_of(*command):
    done = subprocess.run([*map(str, command)], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    return done.stdout.strip()


def build(home):
    """The image's files and its configuration. Its base is made here, so no registry is needed."""

    def buildah(*arguments):
        return output_of(
            "buildah",
            "--root",
            home / "store",
            "--runroot",
            home / "run",
            "--storage-driver=vfs",
            *arguments,
        )

    sources = next(filter(os.path.exists, APT_SOURCES))
    output_of(
        "mmdebstrap",
        "--mode=root",
        "--variant=minbase",
        "--include=ca-certificates",
        "bookworm",
        home / "base.tar",
        sources,
    )
    base = buildah("from", "scratch")
    buildah("add", base, home / "base.tar", "/")
    buildah("commit", "--rm", base, "localhost/base")
    options = ["--isolation=chroot", "--pull-never", "--build-arg=BASE_IMAGE=localhost/base"]
    buildah("bud", *options, f"--volume={CA_BUNDLE}:{CA_BUNDLE}:ro", "--tag=built", REPOSITORY)
    root = Path(buildah("mount", buildah("from", "--pull-never", "built"))).rename(home / "root")
    return root, json.loads(buildah("inspect", "--type=image", "built"))["OCIv1"]["config"]


def assert_lean(root, config):
    assert int(output_of("du", "-sb", root).split()[0]) <= 1.2e9
    assert config["Entrypoint"] == ["fmrilica"]
    assert config["Labels"]["org.opencontainers.image.title"] == "fmrilica"
    for leftover in ("usr/bin/gcc*", "usr/bin/cc", "root/.cache/*", "var/lib/apt/lists/*_*", "src"):
        assert not list(root.glob(leftover))


def run_in(root, config, home, *arguments, program=None):
    environ = dict(entry.split("=", 1) for entry in config["Env"])
    environ |= {"HOME": "/home", "PYTHONPATH": "/home/.local/lib/python3.11/site-packages"}
    return output_of(
        *("setpriv", f"--reuid={UID}", f"--regid={UID}", "--clear-groups"),
        *("bwrap", "--unshare-user", "--unshare-net", "--ro-bind", root, "/"),
        *("--dev", "/dev", "--proc", "/proc", "--tmpfs", "/tmp", "--chdir", "/"),
        *("--ro-bind", home / "user", "/home", "--ro-bind", home / "in", "/mnt"),
        *("--bind", home / "out", "/srv", "--clearenv"),
        *(word for pair in environ.items() for word in ("--setenv", *pair)),
        *(program or config["Entrypoint"]),
        *arguments,
    )


@pytest.fixture
def home():
    """Not under pytest's folder, which another user cannot enter."""
    path = Path(tempfile.mkdtemp())
    path.chmod(0o755)
    yield path
    shutil.rmtree(path)


def test_the_image_runs_both_levels(home, app):
    root, config = build(home)
    assert_lean(root, config)
    broken = home / "user/.local/lib/python3.11/site-packages/numpy"
    broken.mkdir(parents=True)
    (broken / "__init__.py").write_text("raise SystemExit('the numpy of the host was imported')")
    (home / "out").mkdir()
    os.chown(home / "out", UID, UID)
    simulate(home / "in/simulated", 4)
    sizes = run_in(root, config, home, LOAD_MESHES, program=["python", "-I", "-c"])
    assert sizes.split() == ["10242", "10242", "32492", "32492"]
    for level in ("participant", "group"):
        run_in(root, config, home, "/mnt/simulated", "/srv/a", level, "--smoothing", 0)
    presence = tsv(next(home.glob("out/a/group/*bootica_presence.tsv")))
    assert presence.iloc[:, 1:4].to_numpy().sum() == 12

    mean, affine = head()
    data = mean[..., None] + np.random.default_rng(0).rayleigh(8, (*mean.shape, 12))
    Bids(home / "in/raw", app, raw=True).bold(data=data, space=None, affine=affine)
    run_in(root, config, home, "/mnt/raw", "/srv/b", "participant", "--methods", "infomax")
    assert json.loads(next(home.glob("out/b/*/*/*decomposition.json")).read_text())["Registration"][
        "Usable"
    ]

    (home / "out").chmod(0o555)
    with pytest.raises(AssertionError, match="Cannot write to /srv/c"):
        run_in(root, config, home, "/mnt/simulated", "/srv/c", "participant")
