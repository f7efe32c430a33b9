"""The estimate of the time left, on a clock that the test sets."""

import logging
from functools import partial
from types import SimpleNamespace

import pytest

from fmrilica.execution import console, job
from fmrilica.execution.time_left import TimeLeft


@pytest.fixture
def clock():
    return SimpleNamespace(now=1000.0)


def test_the_estimate_follows_the_speed_of_the_present_phase(clock):
    left, said = TimeLeft(lambda: clock.now), []
    steps = [(50, 0, None), (0, 10, 100), (20, 20, 100), (0, 0, None), (5, 1, 4000), (9, 4, 4000)]
    for seconds, done, total in steps:
        clock.now += seconds
        left.update(done, total)
        said.append(left.in_words())
    assert said == ["", "", "about 3 min left", "about 3 min left", "", "about 3.3 h left"]


def test_without_a_terminal_only_long_work_gets_lines(clock, monkeypatch, capsys):
    monkeypatch.setattr(console, "time", SimpleNamespace(monotonic=lambda: clock.now))
    monkeypatch.setattr(console, "TimeLeft", partial(TimeLeft, lambda: clock.now))
    monkeypatch.setattr(console, "log", logging.Logger("own"))
    console.log.addHandler(screen := console.Screen(0))
    for second in range(50):
        screen.show({"long": (second, 50), f"short {second // 5}": (second % 5, 5)})
        clock.now += 1
    lines = ["long: 20% done, about 40 s left", "long: 80% done, about 10 s left"]
    assert capsys.readouterr().err.splitlines() == lines


def test_batches_of_subjects_say_how_long_the_rest_will_take(clock, monkeypatch):
    lines = []
    monkeypatch.setattr(job, "TimeLeft", partial(TimeLeft, lambda: clock.now))
    monkeypatch.setattr(
        job, "log", SimpleNamespace(info=lambda text, *own: lines.append(text % own))
    )
    for _ in job.Job.batches(SimpleNamespace(nprocs=1), ["a"] * 40):
        clock.now += 160
    assert lines == [
        "16 of 40 subjects have finished this step, about 4 min left",
        "32 of 40 subjects have finished this step, about 80 s left",
    ]
