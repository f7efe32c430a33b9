"""Slurm's --clusters needs an accounting database, which the rig lacks. So scripts stand in."""

import os

from nipype import Node
from nipype.interfaces.utility import IdentityInterface

from fmrilica.execution.cluster import slurm


def test_a_job_on_another_cluster_is_followed_and_cancelled_there(tmp_path, monkeypatch):
    answers = {"sbatch": "Submitted batch job 7 on cluster far", "squeue": "7", "scancel": ""}
    for program, answer in answers.items():
        script = f'#!/bin/sh\necho "$@$SQUEUE_PARTITION" >"$0.called"\necho "{answer}"\n'
        (tmp_path / program).write_text(script)
        (tmp_path / program).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setenv("SQUEUE_PARTITION", "the user's filter")
    monkeypatch.setattr(slurm, "QUEUE_SECONDS", 0)
    node = Node(IdentityInterface(["x"]), "step", base_dir=str(tmp_path / "work"))
    node.title = "sub-01"

    workers = slurm.SlurmWorkers({"sbatch_args": "--clusters=near,far"})
    workers.start(node)
    assert (workers.ended(), workers.running) == ([], [node])
    workers.stop()
    assert (tmp_path / "squeue.called").read_text().startswith("--clusters=far ")
    assert "filter" not in (tmp_path / "squeue.called").read_text()
    assert (tmp_path / "scancel.called").read_text() == "--clusters=far 7\n"
