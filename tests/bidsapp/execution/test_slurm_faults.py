"""Faults of Slurm that the rig cannot make. Scripts stand in for its commands."""

import os
import subprocess
from pathlib import Path
from types import SimpleNamespace

import pytest

from fmrilica.execution import failures
from fmrilica.execution.cluster import slurm, slurm_commands, slurm_job, slurm_script
from fmrilica.execution.cluster.slurm_options import SlurmOptions
from fmrilica.execution.plugin_file import read_plugin_file
from fmrilica.execution.signals import Stopped, stoppable
from fmrilica.formats.io.errors import BadUsage, UserError

TIMEOUT = "sbatch: error: Batch job submission failed: Socket timed out on send/recv operation"
FAIL = f"echo '{TIMEOUT}' >&2; exit 1"
ENQUEUE = 'for script; do :; done; echo "$n PENDING $script None" >>queue'
ACCEPT = f'{ENQUEUE}; echo "Submitted batch job $n"'


class Step(SimpleNamespace):
    def output_dir(self):
        return f"{self.base_dir}/{self.name}"


class StandIn:
    """A command knows the number ``n`` of its call. The file "queue" is what squeue prints."""

    def __init__(self, folder):
        self.folder = folder
        (folder / "queue").touch()
        self.program("sbatch", ACCEPT)
        self.program("squeue", "cat queue")
        self.program("scancel", "")
        self.program("python", 'echo "$SLURM_JOB_ID" >>ran; [ -e die ] && exit 143; : >"$4"')

    def program(self, name, code):
        count = f'echo "$@" >>{name}.calls; n=$(($(wc -l <{name}.calls)))'
        (self.folder / name).write_text(f'#!/bin/sh\ncd "{self.folder}"\n{count}\n{code}\n')
        (self.folder / name).chmod(0o755)

    def lines(self, name):
        path = self.folder / name
        return path.read_text().splitlines() if path.exists() else []

    def step(self, name="step"):
        work = str(self.folder / "my work")
        return Step(name=name, interface=None, title="sub-01", base_dir=work, n_procs=3, mem_gb=1)

    def start(self, **arguments):
        workers = slurm.SlurmWorkers({"retry_timeout": 0} | arguments)
        workers.start(self.step())
        return workers

    def script(self, call):
        line = self.lines("sbatch.calls")[call - 1]
        return Path(line[line.rindex(str(self.folder)) :])

    def show(self, states):
        """List these jobs in the queue, each with the script of the call that has its number."""
        lines = [f"{n} {state} {self.script(n)} None\n" for n, state in states.items()]
        (self.folder / "queue").write_text("".join(lines))

    def run(self, number, dies=False):
        (self.folder / "die").unlink(missing_ok=True)
        if dies:
            (self.folder / "die").touch()
        environ = os.environ | {"SLURM_JOB_ID": str(number)}
        subprocess.run(["bash", self.script(number)], env=environ, check=False)


@pytest.fixture
def cluster(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setattr(slurm_script, "sys", SimpleNamespace(executable=str(tmp_path / "python")))
    monkeypatch.setattr(slurm_commands, "CANCEL_PAUSES", (0, 0, 0))
    monkeypatch.setattr(slurm, "is_intact", lambda node: True)
    for name in ("FILE_SECONDS", "QUEUE_SECONDS", "SOON_SECONDS"):
        monkeypatch.setattr(slurm, name, 0)
    return StandIn(tmp_path)


def poll(workers, times=3):
    return [failure for _ in range(times) if workers.running for _, failure in workers.ended()]


def test_a_requeued_job_is_waited_for(cluster):
    workers = cluster.start()
    cluster.run(1, dies=True)
    assert poll(workers) == []
    cluster.run(1)
    assert poll(workers) == [None]
    assert (cluster.lines("ran"), len(cluster.lines("sbatch.calls"))) == (["1", "1"], 1)


def test_a_requeued_copy_is_cancelled_and_does_nothing_if_it_still_starts(cluster):
    workers = cluster.start()
    cluster.run(1, dies=True)
    poll(workers)
    workers.stop()
    cluster.run(1)
    assert (cluster.lines("scancel.calls"), cluster.lines("ran")) == (["1"], ["1"])


def test_requeueing_is_bounded(cluster, monkeypatch):
    monkeypatch.setattr(slurm, "MAX_REQUEUES", 1)
    workers = cluster.start()
    for _ in range(2):
        cluster.run(1, dies=True)
        assert poll(workers, 1) == []
    cluster.run(1, dies=True)
    with pytest.raises(UserError, match="requeued more than 1 times"):
        poll(workers)


@pytest.mark.parametrize(
    "state", ["PREEMPTED", "NODE_FAIL", "BOOT_FAIL", "PENDING launch failed requeued held", None]
)
def test_an_interrupted_job_is_submitted_again(cluster, state):
    workers = cluster.start()
    cluster.run(1, dies=True)
    cluster.show({1: state} if state else {})
    if not state:  # only the log still knows
        said = "*** JOB 1 ON a CANCELLED AT 2020-01-01T00:00:00 DUE TO PREEMPTION ***"
        cluster.script(1).with_suffix(".log").write_text(said)
    assert poll(workers) == []
    cluster.run(1)
    cluster.run(2)
    assert (poll(workers), cluster.lines("ran")) == ([None], ["1", "2"])
    assert cluster.lines("scancel.calls") == (["1"] if "held" in str(state) else [])


def test_interruptions_are_bounded_and_not_blamed_on_memory(cluster):
    cluster.program("sbatch", ACCEPT.replace("PENDING", "PREEMPTED"))
    with pytest.raises(UserError, match=r"interrupted 3 times, most recently .* PREEMPTED"):
        poll(cluster.start(max_tries=2), 20)
    assert len(cluster.lines("sbatch.calls")) == 3


@pytest.mark.parametrize("state", ["OUT_OF_MEMORY", "TIMEOUT", "CANCELLED"])
def test_a_job_that_would_fail_again_is_not_submitted_again(cluster, state):
    workers = cluster.start()
    cluster.show({1: state})
    (failure,) = poll(workers)
    assert f"to resume. Slurm job 1: {state}." in str(failures.explain(failure, "step"))
    assert len(cluster.lines("sbatch.calls")) == 1


def test_a_job_that_vanishes_is_given_up(cluster, monkeypatch):
    workers = cluster.start()
    cluster.show({})
    assert poll(workers) == []
    monkeypatch.setattr(slurm_job, "LATE_SECONDS", 0)
    assert "ended without a result" in poll(workers)[0]


@pytest.mark.parametrize(("max_tries", "n_calls"), [(0, 1), (2, 3), (None, 9)])
def test_sbatch_is_tried_again_as_often_as_in_nipype(cluster, max_tries, n_calls):
    cluster.program("sbatch", FAIL)
    with pytest.raises(UserError, match=f"failed {n_calls} time.*Socket timed out"):
        poll(cluster.start(max_tries=max_tries), 20)
    assert len(cluster.lines("sbatch.calls")) == n_calls


def test_an_invalid_option_is_not_tried_again(cluster):
    cluster.program("sbatch", "echo 'error: invalid partition specified: x' >&2; exit 1")
    with pytest.raises(BadUsage, match="invalid partition"):
        cluster.start(max_tries=5)


def test_a_job_that_sbatch_did_not_report_is_found_once_squeue_answers(cluster):
    cluster.program("sbatch", f"{ENQUEUE}; {FAIL}")
    cluster.program("squeue", f"if [ $n -lt 4 ]; then {FAIL}; fi; cat queue")
    workers = cluster.start(sbatch_args="-M far")
    assert poll(workers) == []
    workers.stop()
    assert len(cluster.lines("sbatch.calls")) == 1
    assert cluster.lines("scancel.calls") == ["--clusters=far 1"]


@pytest.mark.parametrize(("first", "second"), [(1, 2), (2, 1)])
def test_of_two_jobs_for_a_node_only_one_works_and_none_is_left(cluster, first, second):
    cluster.program("sbatch", f"if [ $n = 1 ]; then {FAIL}; fi; {ACCEPT}")
    workers = cluster.start()
    poll(workers)
    cluster.run(first, dies=True)  # it has begun, and has no outcome yet
    cluster.run(second)
    cluster.show({first: "RUNNING", second: "COMPLETED"})
    assert (poll(workers), cluster.lines("ran")) == ([], [str(first)])
    cluster.run(first)
    assert poll(workers) == [None]
    cluster.show({first: "COMPLETED", second: "PENDING"})
    workers.stop()
    assert cluster.lines("scancel.calls") == [str(second)]


def test_a_signal_during_sbatch_leaves_no_job(cluster):
    cluster.program("sbatch", f"{ENQUEUE}; kill -TERM $PPID; exec sleep 60")
    workers = slurm.SlurmWorkers({})
    with pytest.raises(Stopped), stoppable():
        workers.start(cluster.step())
    workers.stop()
    assert cluster.lines("scancel.calls") == ["1"]


def test_an_sbatch_that_hangs_counts_as_a_timeout(cluster, monkeypatch):
    monkeypatch.setattr(slurm_commands, "SUBMIT_SECONDS", 0.01)
    cluster.program("sbatch", "exec sleep 60")
    with pytest.raises(UserError, match="sbatch timed out"):
        poll(cluster.start(max_tries=0))


def test_the_limit_of_jobs_is_waited_out_while_ours_run(cluster):
    limit = "echo sbatch: error: QOSMaxSubmitJobPerUserLimit >&2; exit 1"
    cluster.program("sbatch", f"case $n in 2|3|4) {limit};; esac; {ACCEPT}")
    workers = cluster.start(max_tries=0)
    workers.start(cluster.step("other"))
    assert not workers.has_room_for(cluster.step("third"))
    assert poll(workers) == []
    workers.stop()
    assert cluster.lines("scancel.calls") == ["1 5"]


def test_a_silent_controller_is_given_up_and_the_jobs_are_named(cluster, monkeypatch):
    warnings = []
    monkeypatch.setattr(slurm.log, "warning", lambda text, *values: warnings.append(text % values))
    workers = cluster.start()
    for name in ("squeue", "scancel"):
        cluster.program(name, FAIL)
    assert poll(workers) == []
    monkeypatch.setattr(slurm, "SILENCE_SECONDS", 0)
    with pytest.raises(UserError, match="does not answer"):
        poll(workers)
    workers.stop()
    assert cluster.lines("scancel.calls") == ["1"] * 3
    assert warnings[0].endswith("scancel 1")


@pytest.mark.parametrize(
    ("lines", "left_out"),
    [
        ("#SBATCH --time=5 --mem-bind=local -C fast", ""),
        ("#SBATCH -c4 -J mine", "cpus-per-task job-name"),
        ("\n# mine\n#SBATCH --cpus-per-task 4\n#SBATCH --out='a b'", "cpus-per-task output"),
        ("#SBATCH --mem-per-cpu=1G  # don't use -c", "mem"),
        ("##SBATCH -c 4\nmodule load python\n#SBATCH --mem=1G", ""),
    ],
)
def test_we_ask_only_for_what_the_template_does_not(cluster, lines, left_out):
    (path := cluster.folder / "start.sh").write_text(f"\ufeff#!/bin/sh\n{lines}", newline="\r\n")
    options = SlurmOptions({"template": str(path)})
    ours = {"job-name": "step.sub-01", "output": "log", "cpus-per-task": 3, "mem": "1536M"}
    expected = [f"--{key}={value}" for key, value in ours.items() if key not in left_out.split()]
    assert options.sbatch_options(cluster.step(), Path("log")) == expected
    assert options.template.startswith("#!/bin/sh\n")


def test_bad_settings_are_refused(cluster):
    with pytest.raises(BadUsage, match="template in the plugin file is not a file"):
        SlurmOptions({"template": "absent.sh"})
    (path := cluster.folder / "p.yml").write_text("plugin: SLURM\nplugin_args: {max_tries: many}")
    with pytest.raises(BadUsage, match="max_tries is 'many'"):
        read_plugin_file(path)
