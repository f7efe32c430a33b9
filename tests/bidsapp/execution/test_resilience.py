"""Signals, full disks and jobs that share folders."""

import json
import multiprocessing
import os
import resource
import shutil
import signal
import subprocess
import time
from contextlib import suppress
from pathlib import Path

import nibabel as nib
import psutil
import pytest
from datasets import COMMAND, QUICK, Bids, simulate, tsv, volumes

from fmrilica.formats.io import files
from fmrilica.interfaces.participant.decompose import Decompose

PATIENCE = 120  # seconds, only so that a hang fails


def start(bids, *flags, wrapper=(), **options):
    command = [*wrapper, COMMAND, bids.root, bids.out, "participant", *QUICK, *flags]
    return psutil.Popen(
        [*map(str, command)],
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
        **options,
    )


def read_until(process, step):
    assert any(line.strip().endswith(f": {step}") for line in process.stderr)


def results(bids):
    return {path.name: path.read_bytes() for path in bids.out.rglob("sub-*_mixing.tsv")}


def whole_files(root):
    """Return the names of all files that are not hidden, and fail if one is cut short."""
    paths = [path for path in root.rglob("*.*") if "/." not in f"/{path.relative_to(root)}"]
    for path in paths:
        if path.suffix == ".gz":
            nib.load(path).get_fdata()
        elif path.suffix == ".json":
            json.loads(path.read_text())
        elif path.suffix in (".tsv", ".html"):
            assert path.read_text().endswith(("\n", "</html>")), path
    return {path.name for path in paths}


@pytest.mark.parametrize(
    ("step", "number"),
    [
        ("smoothing and filtering", signal.SIGKILL),
        ("running Bootstrap ICA", signal.SIGTERM),
        ("measuring and labelling the Bootstrap ICA components", signal.SIGKILL),
        ("writing the report", signal.SIGTERM),
    ],
)
@pytest.mark.rig("time")
def test_a_stopped_job_leaves_whole_files_and_resumes(bids, step, number):
    bids.bold()
    flags = ("--methods", "bootica", "--bootstrap-runs", 30)
    process = start(bids, *flags)
    read_until(process, step)
    process.send_signal(number)
    assert process.wait(PATIENCE) in (128 + number, -number)
    process.communicate(timeout=PATIENCE)  # it ends only when no worker is left to hold stderr
    seen = whole_files(bids.out)
    assert "dataset_description.json" in seen
    was_done = step == "writing the report"  # by then the work was done and cleared
    assert any(name.endswith("_mixing.tsv") for name in seen) == was_done, seen
    resumed, stopped_at = bids.run(*flags).err, results(bids)
    assert (": preparing the brain mask" in resumed) == was_done
    assert not list(bids.out.rglob("*.partial")) + list(bids.out.rglob("*_pending"))
    bids.out = bids.out.with_name("undisturbed")
    bids.run(*flags)
    assert results(bids) == stopped_at != {}


@pytest.mark.parametrize("ending", ["components.nii.gz", "mixing.tsv"])
def test_a_job_killed_in_the_middle_of_a_file_leaves_only_whole_ones(bids, ending):
    bids.bold()
    copy = shutil.copyfile

    def copy_half_and_die(source, target, **options):
        copy(source, target, **options)
        if f"lica_{ending}" in Path(target).name:
            Path(target).write_bytes(Path(source).read_bytes()[:100].rstrip())
            os.kill(os.getpid(), signal.SIGKILL)

    def job():
        shutil.copyfile = copy_half_and_die
        bids.run()

    process = multiprocessing.get_context("fork").Process(target=job)
    process.start()
    process.join(PATIENCE)
    assert process.exitcode == -signal.SIGKILL
    seen = whole_files(bids.out)
    assert any(name.endswith("brain_mask.nii.gz") for name in seen), seen
    assert not bids.names()
    bids.run()
    assert any(name.endswith(f"lica_{ending}") for name in whole_files(bids.out))
    assert not list(bids.out.rglob("*.partial")) + list(bids.out.rglob("*_pending"))


@pytest.mark.parametrize(
    "n_copied", [3, *(pytest.param(count, marks=pytest.mark.rig("time")) for count in (0, 6))]
)
def test_a_subject_stopped_while_publishing_is_not_taken_for_finished(bids, monkeypatch, n_copied):
    simulate(bids.root, 4)
    bids.run()
    copy, copied = files.copy, []

    def copy_then_stop(*paths):
        if len(copied) == n_copied:
            signal.raise_signal(signal.SIGTERM)
        copied.append(copy(*paths))

    with monkeypatch.context() as patch:
        patch.setattr(files, "copy", copy_then_stop)
        assert bids.attempt("--participant-label", "02", "--n-components", 4).code == 143
    assert "unfinished: sub-02" in bids.run(level="group").out
    assert "sub-02" not in list(tsv(next(bids.out.glob("group/*presence.tsv")))["participant_id"])


@pytest.mark.rig("time")
def test_a_killed_worker_ends_the_job(bids):
    bids.bold()
    process = start(bids, "--methods", "bootica", "--bootstrap-runs", 9000)
    read_until(process, "running Bootstrap ICA")
    (worker,) = [child for child in process.children() if child.cmdline() == process.cmdline()]
    worker.kill()
    assert process.wait(PATIENCE) == 1
    assert "running Bootstrap ICA: the worker process was killed" in process.stderr.read()


def test_a_bug_in_a_node_is_called_one_and_its_traceback_is_logged(bids, monkeypatch):
    bids.bold()
    monkeypatch.setattr(Decompose, "work", lambda self: 1 / 0)
    bids.attempt("--nprocs", 2).refused(1, "ZeroDivisionError", "bug")
    assert "Traceback" in next(bids.out.glob("logs/*.log")).read_text()


@pytest.mark.parametrize("limit", [100_000, 1_000_000])
@pytest.mark.rig("time")
def test_a_reached_quota_ends_the_job(bids, limit):
    bids.bold()
    process = start(
        bids, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (limit,) * 2)
    )
    said = process.communicate(timeout=PATIENCE)[1]
    assert process.returncode == 73, said
    assert "quota" in said
    assert "Traceback" not in said
    assert not (bids.out / "sub-01.html").exists()


@pytest.mark.rig("mount")
@pytest.mark.parametrize("size", ["8k", "200k", "620k", "2m"])
@pytest.mark.rig("time")
def test_a_full_disk_ends_the_job(bids, size):
    bids.bold()
    bids.out.mkdir()
    script = f'mount -t tmpfs -o size={size} tmpfs "$0" && exec "$@"'
    process = start(bids, wrapper=("unshare", "--mount", "sh", "-c", script, bids.out))
    said = process.communicate(timeout=PATIENCE)[1]
    assert process.returncode == 73, said
    assert "No space left" in said
    assert "Traceback" not in said


@pytest.mark.rig("time")
def test_jobs_and_datasets_share_folders(bids, app, tmp_path):
    other = Bids(tmp_path / "other" / "bids", app)
    bids.bold()
    bids.bold("sub-02_task-a", volumes(1))
    other.bold(data=volumes(2))
    jobs = [(bids, "01", "lica"), (bids, "01", "pca"), (bids, "02", "lica"), (other, "01", "lica")]
    flags = [("--participant-label", label, "--methods", method) for _, label, method in jobs]
    running = [
        start(job[0], *own, "-w", tmp_path / "work") for job, own in zip(jobs, flags, strict=True)
    ]
    assert [process.wait(PATIENCE) for process in running] == [0] * 4
    together = [results(bids), results(other)]
    assert "pca_00" in (bids.out / "sub-01.html").read_text()
    assert "lica_00" in (bids.out / "sub-01.html").read_text()
    bids.out, other.out = tmp_path / "alone", tmp_path / "other alone"
    for (dataset, *_), own in zip(jobs, flags, strict=True):
        dataset.run(*own)
    assert together == [results(bids), results(other)]


def threads_by_worker(process):
    workers = [child for child in process.children() if child.cmdline() == process.cmdline()]
    return {w.pid: {t.id: t.user_time + t.system_time for t in w.threads()} for w in workers}


def count_working(before, after):
    """Count the threads that lived through an interval and computed in it.

    The system still lists a thread for a moment after Python has joined it, beside the threads of
    the next pool. A worker that has a pool only waits for it.
    """
    count = 0
    for worker in before.keys() & after.keys():
        busy = {t for t, spent in before[worker].items() if after[worker].get(t, 0) > spent}
        count += len(busy - {worker} or busy)
    return count


@pytest.mark.parametrize("nprocs", [1, 2])
@pytest.mark.rig("time")
def test_working_threads_never_exceed_nprocs(bids, nprocs):
    simulate(bids.root, 2, (26, 30, 26))
    flags = ("--methods", "lica", "bootica", "--nprocs", nprocs, "--omp-nthreads", 8)
    process, most = start(bids, *flags, env={"PATH": "/usr/bin"}), 0
    while process.poll() is None:
        with suppress(psutil.Error):
            before = threads_by_worker(process)
            time.sleep(0.05)
            most = max(most, count_working(before, threads_by_worker(process)))
            assert process.num_threads() == 1
    assert process.returncode == 0
    assert most == nprocs
