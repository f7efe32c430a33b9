"""The flags, their defaults, and installing."""

import json
import os
import subprocess
import sys
import sysconfig
from importlib import metadata

import boutiques
import pytest
from datasets import QUICK, REPOSITORY
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from fmrilica import __version__
from fmrilica.boutiques import descriptor
from fmrilica.execution import resources
from fmrilica.parser import parse


@pytest.mark.parametrize(
    ("text", "gigabytes"), [("2048", 2), ("8G", 8), ("1.5gb", 1.5), ("512M", 0.5)]
)
def test_amounts_of_memory(text, gigabytes):
    assert parse(["in", "out", "group", f"--mem_mb={text}"])[0].mem == gigabytes


def test_every_dependency_and_tool_is_locked_within_its_range():
    locks = "".join(path.read_text() for path in REPOSITORY.glob("requirements*.lock"))
    locked = dict(line.split("==") for line in locks.split())
    locked = {canonicalize_name(name): version for name, version in locked.items()}
    for needed in map(Requirement, metadata.requires("fmrilica")):
        if not needed.marker or any(needed.marker.evaluate({"extra": e}) for e in ("test", "docs")):
            assert locked[canonicalize_name(needed.name)] in needed.specifier


def test_the_image_is_labelled_with_this_version():
    assert f'image.version="{__version__}"' in (REPOSITORY / "Dockerfile").read_text()


CGROUPS = {
    "version 2": {
        "proc/self/cgroup": "0::/job/step",
        "sys/fs/cgroup/job/step/cpu.max": "max 100000",
        "sys/fs/cgroup/job/step/memory.max": "max",
        "sys/fs/cgroup/job/cpu.max": "300000 100000",
        "sys/fs/cgroup/job/memory.max": str(2**30),
    },
    "version 1": {
        "proc/self/cgroup": "4:memory:/job\n2:cpu,cpuacct:/docker/unmounted",
        "sys/fs/cgroup/cpu/cpu.cfs_quota_us": "350000",
        "sys/fs/cgroup/cpu/cpu.cfs_period_us": "100000",
        "sys/fs/cgroup/memory/job/memory.limit_in_bytes": str(2**30),
    },
}


@pytest.mark.parametrize("version", CGROUPS)
def test_resources_are_the_least_of_affinity_cgroup_and_slurm(tmp_path, monkeypatch, version):
    def found(**environ):
        return resources.available_cores(environ, tmp_path), resources.available_gb(
            environ, tmp_path
        )

    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(6), raising=False)
    assert found()[0] == 6
    for name, text in CGROUPS[version].items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert found() == found(SLURM_MEM_PER_NODE="0") == (3, 1)
    assert found(SLURM_CPUS_PER_TASK="2", SLURM_MEM_PER_CPU="256") == (2, 0.5)
    assert found(SLURM_CPUS_ON_NODE="1", SLURM_MEM_PER_NODE="256") == (1, 0.25)


def test_plugin_files(bids, tmp_path):
    bids.bold()
    plugin = tmp_path / "plugin.yml"
    plugin.write_text("plugin: SLURMGraph")
    bids.attempt("--use-plugin", plugin).refused(2, plugin, "not supported")
    plugin.write_text("plugin: MultiProc\nplugin_args: {memory_gb: 3}")
    assert "3.0 GB" in bids.run("--use-plugin", plugin).err


def test_the_boutiques_descriptor_is_valid_and_builds_a_command_that_parses(tmp_path):
    text = json.dumps(descriptor())
    boutiques.validate(text, "--bids")
    asked = {"bids_dir": "in", "output_dir": "out", "analysis_level": "group", "smoothing": 4.5}
    asked |= {"methods": ["lica", "pca"], "no_registration": True, "n_components": "auto"}
    command = boutiques.execute("simulate", text, "-i", json.dumps(asked)).shell_command
    _, settings = parse(command.partition("; fmrilica ")[2].split())
    assert (settings.smoothing, settings.methods, settings.registration) == (
        4.5,
        ("lica", "pca"),
        False,
    )


@pytest.mark.skipif(not (REPOSITORY / ".git").exists(), reason="this is no git checkout")
@pytest.mark.parametrize("source", ["wheel", "git"])
@pytest.mark.rig("time")
def test_an_install_outside_the_checkout_runs(bids, tmp_path, source):
    """Of what is committed. The libraries are borrowed, so that no network is needed."""
    pip, offline = [sys.executable, "-m", "pip", "-q"], ["--no-deps", "--no-build-isolation"]
    package, site = f"git+{REPOSITORY.as_uri()}", tmp_path / "site"
    if source == "wheel":
        subprocess.run([*pip, "wheel", *offline, "-w", tmp_path, package], check=True)
        (package,) = tmp_path.glob("*.whl")
    subprocess.run([*pip, "install", *offline, "--target", site, package], check=True)
    assert {path.name for path in site.iterdir()} == {
        "bin",
        "fmrilica",
        f"fmrilica-{__version__}.dist-info",
    }
    bids.bold()
    command = [
        sys.executable,
        "-S",
        site / "bin/fmrilica",
        bids.root,
        bids.out,
        "participant",
        *QUICK,
    ]
    path = os.pathsep.join([str(site), sysconfig.get_path("purelib")])
    subprocess.run(list(map(str, command)), env={"PYTHONPATH": path}, cwd=tmp_path, check=True)
    assert "Niivue" in (bids.out / "sub-01.html").read_text()


def test_windows_gets_a_message(app, monkeypatch):
    monkeypatch.setattr(sys, "platform", "win32")
    app("in", "out", "participant", may_fail=True).refused(2, "Windows", "WSL")
