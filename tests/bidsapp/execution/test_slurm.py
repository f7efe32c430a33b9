"""Both ways of using a cluster, on a real Slurm of one node."""

import os
import shutil
import signal
import subprocess
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import pytest
from datasets import COMMAND, QUICK, REPOSITORY, Bids, only, simulate

pytestmark = pytest.mark.rig("slurm")

PATIENCE = 300
FLAGS = (*QUICK, "--methods", "bootica", "--bootstrap-runs", 10, "--nprocs", 2, "--dual-regression")


def wait_for(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.2)


class Cluster:
    """Its daemons and its users share a private network, which has only the loopback device."""

    def __init__(self, home, stack):
        self._stack, self.completed = stack, home / "completed.txt"
        self._environ = {"PATH": os.environ["PATH"], "SLURM_CONF": str(home / "slurm.conf")}
        # These choose OpenBLAS's kernels, and so the last digits that a local run must equal.
        self._environ |= {k: v for k, v in os.environ.items() if k.startswith("OPENBLAS_")}
        template = Path(__file__).with_name("slurm.conf").read_text()
        (home / "slurm.conf").write_text(template.format(home=home))
        self._enter = []
        holder = self.start("unshare", "--net", "--uts", "sh", "-c", "echo; exec sleep infinity")
        holder.stdout.readline()
        self._enter = ["nsenter", f"--target={holder.pid}", "--net", "--uts"]
        # Slurm's lookups fail unless some address other than 127.0.0.1 is configured.
        self.run(
            "sh", "-ec", "hostname localhost; ip link set lo up; ip addr add 127.0.0.9/8 dev lo"
        )
        self.run("mungekey", "--create", f"--keyfile={home}/munge.key")
        files = [f"--{kind}-file={home}/munge.{kind}" for kind in ("key", "pid", "seed")]
        self.start(
            "munged",
            "--foreground",
            "--origin=127.0.0.1",
            f"--socket={home}/munge",
            *files,
            quiet=True,
        )
        wait_for((home / "munge").exists)
        for daemon in ("slurmctld", "slurmd"):
            self.start(daemon, "-D", quiet=True)
        wait_for(lambda: self.run("sinfo", "-h", "-o", "%T", check=False).strip() == "idle")

    def start(self, *command, quiet=False, **environ):
        process = subprocess.Popen(
            [*self._enter, *map(str, command)],
            env=self._environ | environ,
            stdout=subprocess.DEVNULL if quiet else subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        self._stack.callback(process.wait, PATIENCE)
        self._stack.callback(process.terminate)
        return process

    def run(self, *command, check=True, **environ):
        process = self.start(*command, **environ)
        said = process.communicate(timeout=PATIENCE)[0]
        assert not (check and process.returncode), said
        return said

    def queued(self, name="", *filters):
        lines = self.run("squeue", "-h", "-o", "%A %j", *filters).splitlines()
        jobs = [line.split() for line in lines]
        return [number for number, title in jobs if title.startswith(name)]


@pytest.fixture(scope="module")
def cluster():
    with tempfile.TemporaryDirectory() as home, ExitStack() as stack:
        Path(home).chmod(0o755)
        yield Cluster(Path(home), stack)
        # A step that has ended still reports to the daemons, and would wait for them for ever.
        wait_for(lambda: not list(Path(home).glob("localhost_*")))


@pytest.fixture
def study(app, tmp_path):
    bids = Bids(tmp_path / "my study" / "bids", app)
    simulate(bids.root, 3)
    bids.plugin = tmp_path / "slurm.yml"
    bids.plugin.write_text("plugin: SLURM\nplugin_args:\n  sbatch_args: --time=10\n")
    return bids


def assert_equal_to_a_local_run(bids):
    def results():
        paths = [*bids.out.rglob("*.nii.gz"), *bids.out.rglob("*.tsv")]
        return {path.name: path.read_bytes() for path in paths if "template" not in path.name}

    assert len(list(bids.out.glob("*.html"))) == 4
    on_cluster, bids.out = results(), bids.out.with_name("local")
    for level in ("participant", "group"):
        bids.run(*FLAGS, level=level)
    local = results()
    assert sorted(on_cluster) == sorted(local)
    assert [name for name in local if on_cluster[name] != local[name]] == []


def test_the_job_array_and_its_group_job(cluster, study):
    script = REPOSITORY / "docs/submit_slurm.sh"
    cluster.run(
        script, study.root, study.out, *FLAGS, FMRILICA=str(COMMAND), MEM="2G", MAX_TASKS="2"
    )
    wait_for(lambda: not cluster.queued())
    assert all("2.0 GB" in log.read_text() for log in study.out.glob("logs/slurm-*.out"))
    said = "".join(log.read_text() for log in study.out.glob("logs/slurm-fmrilica-group-*.out"))
    assert "own maps" in said
    assert "running dual regression" not in said  # the array did them
    assert_equal_to_a_local_run(study)


def test_the_plugin_asks_for_what_each_node_needs(cluster, study):
    for level in ("participant", "group"):
        flags = (*FLAGS, "--use-plugin", study.plugin, "--omp-nthreads", 2)
        cluster.run(COMMAND, study.root, study.out, level, *flags)
    jobs = [
        dict(field.split("=", 1) for field in line.split() if "=" in field)
        for line in cluster.completed.read_text().splitlines()
    ]
    asked = {job["Name"].split(".")[0]: job["Tres"] for job in jobs}
    assert asked["bootica"].startswith("cpu=2,mem=97")
    assert asked["dual_regression"].startswith("cpu=2,mem=")
    assert asked["describe_bootica"].startswith("cpu=1,mem=97")
    assert_equal_to_a_local_run(study)


@pytest.mark.parametrize("victim", ["a node's job", "the submitting process"])
def test_stopping_one_side_stops_the_other(cluster, study, victim):
    flags = (
        *FLAGS,
        "--use-plugin",
        study.plugin,
        *("--bootstrap-runs", 2000, "--bootstrap-algorithm", "infomax", "--tol", 1e-30),  # slow
        "--participant-label",
        "01",
    )
    process = cluster.start(COMMAND, study.root, study.out, "participant", *flags)
    wait_for(lambda: cluster.queued("bootica", "--states=R") or process.poll() is not None)
    time.sleep(1)  # for its script to start: a job that cannot report its end is waited for
    if victim == "a node's job":
        cluster.run("scancel", *cluster.queued("bootica"))
    else:
        process.terminate()
    said = process.communicate(timeout=PATIENCE)[0]
    assert process.returncode != 0
    assert ("was killed" if victim == "a node's job" else "stopped") in said
    wait_for(lambda: not cluster.queued())


def test_a_requeued_job_is_waited_for_and_a_hangup_cancels_its_copy(cluster, study, tmp_path):
    """The first sbatch also times out after it has submitted, and the template's lines win."""
    (template := tmp_path / "start.sh").write_text("#!/bin/bash\n#SBATCH -c 2 --mem=1111M\n")
    study.plugin.write_text(f"plugin: SLURM\nplugin_args: {{template: {template}}}")
    timeout = f'{shutil.which("sbatch")} "$@" >/dev/null; echo Socket timed out >&2; exit 1'
    environ = spy(tmp_path / "bin", "sbatch", f'if mkdir "$0.once"; then {timeout}; fi')
    slow = ("--bootstrap-runs", 9000, "--bootstrap-algorithm", "infomax", "--tol", 1e-30)
    flags = (*FLAGS, *slow, "--use-plugin", study.plugin, "--participant-label", "01")
    n_before = len(cluster.completed.read_text().splitlines())
    command = ("env", "--default-signal=HUP", COMMAND)  # also if the tests run under nohup
    process = cluster.start(*command, study.root, study.out, "participant", *flags, **environ)

    def requeue(step, activity):
        def is_running():
            assert process.poll() is None, process.stdout.read()
            return any(path.read_text() for path in study.out.rglob(f"{step}_*.events"))

        wait_for(is_running)
        (number,) = cluster.queued(step)
        cluster.run("scontrol", "requeue", number)
        assert any(f"{activity}: Slurm has requeued" in line for line in process.stdout)
        assert cluster.queued(step, "--states=PD") == [number]
        return number

    number = requeue("prepare", "smoothing and filtering")
    time.sleep(1)  # Slurm refuses to start a job in the second in which it was stopped
    cluster.run("scontrol", "update", f"JobId={number}", "StartTime=now")  # not in two minutes
    # This step needs the result of the job that was requeued first.
    requeue("bootica", "running Bootstrap ICA")
    process.send_signal(signal.SIGHUP)
    assert "stopped" in process.communicate(timeout=PATIENCE)[0]
    assert (process.returncode, cluster.queued()) == (129, [])
    jobs = cluster.completed.read_text().splitlines()[n_before:]
    done = [job.split("Name=")[1].split(".")[0] for job in jobs if "JobState=COMPLETED" in job]
    assert len(done) == len(set(done)) > 1
    assert all("cpu=2,mem=1111M" in job for job in jobs)


def test_a_refusal_by_slurm_is_passed_on(cluster, study):
    study.plugin.write_text("plugin: SLURM\nplugin_args: {sbatch_args: -p absent}")
    command = (COMMAND, study.root, study.out, "participant", "--use-plugin", study.plugin)
    assert "invalid partition" in cluster.run(*command, check=False).splitlines()[-1]


def spy(folder, program, before):
    """An environment in which ``program`` first runs a line of shell."""
    folder.mkdir(exist_ok=True)
    (folder / program).write_text(f'#!/bin/sh\n{before}\nexec {shutil.which(program)} "$@"\n')
    (folder / program).chmod(0o755)
    return {"PATH": f"{folder}:{os.environ['PATH']}"}


def test_the_job_limit_and_the_users_own_memory(cluster, study, tmp_path):
    study.plugin.write_text(
        "plugin: SLURM\nplugin_args: {max_jobs: 1, sbatch_args: --mem-per-cpu=1234M}"
    )
    count = f'for end in node outcome; do find "{study.out}" -name "*.$end" | wc -l; done'
    environ = spy(tmp_path / "bin", "sbatch", f"{count} >>{tmp_path}/counts")
    n_before = len(cluster.completed.read_text().splitlines())
    flags = (*QUICK, "--use-plugin", study.plugin, "--participant-label", "01")
    cluster.run(COMMAND, study.root, study.out, "participant", *flags, **environ)
    assert len(study.names()) == 1
    counts = list(map(int, (tmp_path / "counts").read_text().split()))
    assert {made - ended for made, ended in zip(counts[::2], counts[1::2], strict=True)} == {1}
    jobs = cluster.completed.read_text().splitlines()[n_before:]
    assert {"mem=1234M" in job for job in jobs} == {True}


def test_a_result_that_is_late_on_shared_storage_is_waited_for(cluster, study, tmp_path):
    """It stays hidden until squeue has been asked. Then its files come through one by one.

    squeue must be asked seldom, and without the user's default filters.
    """
    (asked := tmp_path / "asked").touch()
    environ = spy(tmp_path / "bin", "squeue", f'echo "[$SQUEUE_PARTITION]" >>{asked}')
    (template := tmp_path / "late.sh").write_text(
        "#!/bin/bash\nif [[ $SLURM_JOB_NAME == prepare.* && -z $INNER ]]; then\n"
        "  sed 's/[.]outcome/.hidden/g' \"$0\" | INNER=1 bash; exit\nfi\n"
    )
    study.plugin.write_text(f"plugin: SLURM\nplugin_args: {{template: {template}}}")
    flags = (*QUICK, "--use-plugin", study.plugin, "--participant-label", "01")
    command, began = (COMMAND, study.root, study.out, "participant", *flags), time.monotonic()
    process = cluster.start(*command, SQUEUE_PARTITION="x", **environ)
    wait_for(lambda: list(study.out.rglob("*.hidden")) and not cluster.queued())
    hidden = only(study.out, "*.hidden")
    results = (hidden.parents[1] / "prepare").rename(tmp_path / "on its way")
    before = asked.read_text()
    wait_for(lambda: asked.read_text() != before)
    time.sleep(2)
    hidden.rename(hidden.with_suffix(".outcome"))
    time.sleep(3)
    results.rename(hidden.parents[1] / "prepare")
    said = process.communicate(timeout=PATIENCE)[0]
    assert (process.returncode, len(study.names())) == (0, 1), said
    filters = asked.read_text().split()
    assert set(filters) == {"[]"}
    assert len(filters) <= (time.monotonic() - began) / 30
