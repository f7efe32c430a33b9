"""The command line, or only its search for runs, inside the test's own process."""

from contextlib import redirect_stderr, redirect_stdout
from io import StringIO
from unittest.mock import patch

from fmrilica import cli
from fmrilica.execution import job
from fmrilica.execution.local import LocalWorkers
from fmrilica.execution.scheduler import run_node
from fmrilica.formats.bids import entities
from fmrilica.inputs.associated_files import assemble_run
from fmrilica.inputs.discovery import Sources, find_bold
from fmrilica.inputs.selection import Selection
from fmrilica.parser import parse


class Outcome:
    def __init__(self, code, out, err):
        self.code, self.out, self.err = code, out, err
        self.errors = [line for line in err.splitlines() if line.startswith("fmrilica: error:")]

    def refused(self, code, *words):
        """One message with all the words, and no traceback."""
        assert (self.code, len(self.errors)) == (code, 1), self.err
        assert all(str(word) in self.errors[0] for word in words), self.errors[0]
        assert "Traceback" not in self.err


class InProcessWorkers:
    """Runs one node at a time without forking, which costs more than a tiny run's whole work."""

    def __init__(self):
        self.running = []

    def has_room_for(self, node):
        return not self.running

    def start(self, node):
        self.running.append(node)

    def ended(self):
        node = self.running.pop()
        return [(node, run_node(node))]

    def stop(self):
        self.running.clear()


def without_forking():
    """A context in which every job runs its nodes in this process."""
    return patch.object(job, "LocalWorkers", lambda nprocs, mem_gb: InProcessWorkers())


def _workers(nprocs, mem_gb):
    return InProcessWorkers() if nprocs == 1 else LocalWorkers(nprocs, mem_gb)


def run_command(*arguments, may_fail=False):
    """Run ``fmrilica``. Unless ``may_fail``, it must succeed.

    With ``--nprocs 1`` the nodes run in this process too. With more, each gets a real worker.
    """
    with (
        patch.object(job, "LocalWorkers", _workers),
        redirect_stdout(StringIO()) as out,
        redirect_stderr(StringIO()) as err,
    ):
        try:
            code = cli.main([str(argument) for argument in arguments])
        except SystemExit as stop:
            code = stop.code
    assert may_fail or code == 0, err.getvalue()
    return Outcome(code, out.getvalue(), err.getvalue())


def found_runs(root, *flags):
    """Return the runs of sub-01 as the command would analyse them, without analysing them."""
    args, settings = parse([str(word) for word in (root, "out", "participant", *flags)])
    entities.listing.cache_clear()
    sources = Sources.from_args(args)
    paths = find_bold(sources, "01", Selection.from_args(args), True)
    return [assemble_run(path, sources, settings, None, None, 8) for path in paths]
