"""The example gives way to other programs. benchmarks/cost/busy_machine.py has the timings."""

import os
from itertools import count
from types import SimpleNamespace

import pytest
import torch

from benchmarks.cost import busy_machine
from trainer import threads as gan_threads


def threads_used(monkeypatch, free_cores, fixed=None):
    """The number of threads after each look at a machine with four cores."""
    used, said, clock = [4], [], count()
    monkeypatch.setattr(torch, "get_num_threads", lambda: used[-1])
    monkeypatch.setattr(torch, "set_num_threads", used.append)
    monkeypatch.setattr(gan_threads, "FreeCores", lambda: iter(free_cores).__next__)
    monkeypatch.setattr(gan_threads, "time", SimpleNamespace(monotonic=clock.__next__))
    with gan_threads.shared_cores(fixed, said.append) as adjust:
        seen = [adjust() or used[-1] for _ in free_cores]
    assert used[-1] == 4
    return seen, said


def test_threads_go_at_once_and_return_when_it_stays_quiet(monkeypatch):
    seen, said = threads_used(monkeypatch, [3.9, 2.5, 0.4, 4, 4, 1, 4, 4, 4, 8])
    assert seen == [4, 2, 1, 1, 1, 1, 1, 1, 1, 4] and len(said) == 1


def test_an_idle_machine_or_a_fixed_number_changes_nothing(monkeypatch):
    assert threads_used(monkeypatch, [3.8, 4.1, 7.9]) == ([4] * 3, [])
    assert threads_used(monkeypatch, [0.5, 4], fixed=2) == ([2] * 2, [])


def test_free_cores_are_the_idle_ones_and_our_own(monkeypatch):
    now = [0]
    clock = SimpleNamespace(monotonic=lambda: now[0], process_time=lambda: 0.75 * now[0])
    monkeypatch.setattr(gan_threads, "time", clock)
    monkeypatch.setattr(
        gan_threads.psutil,
        "cpu_times",
        lambda percpu: [SimpleNamespace(idle=share * now[0]) for share in (0, 0.5, 1)],
    )
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 1}, raising=False)
    free_cores = gan_threads.FreeCores()
    now[0] = 2
    assert free_cores() == pytest.approx(1.25)


def test_the_benchmark_divides_the_steps_by_their_time(monkeypatch):
    clock = count(step=0.5)  # Each turn has one step, and ends after a second.
    monkeypatch.setattr(busy_machine, "time", SimpleNamespace(monotonic=clock.__next__))
    speeds = busy_machine.main(["--busy", "1", "--seconds", "1", "--rounds", "2"])
    assert speeds == {"--threads 1": 1, "the default": 1}
