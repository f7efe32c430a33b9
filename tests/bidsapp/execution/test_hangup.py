"""A closing terminal stops the job cleanly, unless the job runs under nohup."""

import os
import pty
import signal
import subprocess

import networkx as nx
import pytest
from datasets import COMMAND, QUICK

from fmrilica import cli
from fmrilica.execution.scheduler import SchedulerPlugin
from fmrilica.execution.signals import Stopped, stoppable


@pytest.fixture(autouse=True)
def without_nohup():
    before = signal.signal(signal.SIGHUP, lambda *_: None)
    yield
    signal.signal(signal.SIGHUP, before)


@pytest.mark.parametrize(("under_nohup", "code"), [(False, 129), (True, 0)])
def test_a_hangup_stops_the_command_unless_it_is_ignored(tmp_path, monkeypatch, under_nohup, code):
    if under_nohup:
        signal.signal(signal.SIGHUP, signal.SIG_IGN)
    monkeypatch.setattr(cli, "_run", lambda *_: signal.raise_signal(signal.SIGHUP) or [])
    assert cli.main([str(tmp_path), str(tmp_path / "out"), "participant"]) == code


def test_a_signal_does_not_cut_the_cancelling_short():
    class Workers:
        running, is_stopped = (), False

        def stop(self):
            signal.raise_signal(signal.SIGINT)
            self.is_stopped = True

    workers = Workers()
    with pytest.raises(Stopped), stoppable():
        SchedulerPlugin(workers, None).run(nx.DiGraph(), None)
    assert workers.is_stopped


@pytest.mark.rig("time")
def test_a_closed_terminal_gives_the_exit_code_of_a_hangup(bids):
    bids.bold()
    flags = (*QUICK, "--methods", "bootica", "--bootstrap-runs", 9000, "--nprocs", 2)
    ours, theirs = pty.openpty()
    process = subprocess.Popen(
        [*map(str, (COMMAND, bids.root, bids.out, "participant", *flags))],
        stdout=theirs,
        stderr=theirs,
        env=os.environ | {"TERM": "xterm", "COLUMNS": "200"},
        preexec_fn=lambda: os.login_tty(os.dup(1)),
    )
    os.close(theirs)
    shown = b""
    while b": running Bootstrap ICA" not in shown:
        shown += os.read(ours, 4096)
    os.close(ours)
    assert process.wait(120) == 129
