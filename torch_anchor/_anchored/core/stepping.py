"""The state machine: plans one phase for all groups, and only then runs it."""

from typing import Any

import torch

from ..._base import options
from ..engine.jobs import Job
from . import progress, restarts, schedule
from .method import Method, Phase
from .progress import Progress
from .views import Views

Idle = list[tuple[tuple[int, ...], int]]


@torch.compiler.disable
def advance(method: Views, compiling: bool) -> list[Any]:
    """Consume the gradient. Returns the work that is left for the compiler."""
    groups = method.param_groups
    method._check_step()
    for group in groups:
        if group["anchor"] not in options.ANCHORS:
            options.check_values(group["method"], group, ["anchor"])
    idle = method._idle()
    if all(len(places) == count for places, count in idle):
        return []
    method._catch_up()
    method.train()
    method._writes.begin_step([param for group in groups for param in group["params"]])
    before = [group.copy() for group in groups]
    try:
        preparations = _take_back(method, idle)
        method._step_control.decide(method)
        phases = method.phases()
        beginnings, updates = _plan(method, phases[method.phase], idle)
    except BaseException:
        for group, values in zip(groups, before, strict=True):
            group.update(values)
        raise
    ends = method.phase + 1 == len(phases)
    due = [group for group in groups if ends and restarts.period_ends(group)]
    # The first iteration has programs of its own, which are not worth a compilation.
    compiling = compiling and not due and method.iteration > 0
    left = []
    for job in preparations + beginnings:
        job.run()
    for job in updates:
        if compiling and job.traceable:
            left.append(job.for_compiler())
        else:
            job.run()
    for group, now, (places, _) in zip(groups, map(Progress, groups), idle, strict=True):
        now.started, now.idle, now.phase = True, places, 0 if ends else now.phase + 1
        if ends:
            group.update(schedule.advanced(group, method.step_rule(group)))
            now.iteration += 1
    for group in due:
        method._go_to_iterate(group)
        progress.start_over(group)
    method._publish(broadcast=False)
    if not left:
        method._writes.end_step()
    return left


@torch.compiler.disable
def finish(method: Views) -> None:
    """After the work that `advance` left for the compiler."""
    method._writes.end_step()


def _take_back(method: Method, idle: Idle) -> list[Job]:
    """Send the parameters that have just lost their gradient from the look-ahead to the iterate."""
    jobs = []
    for group, (places, _) in zip(method.param_groups, idle, strict=True):
        if not places:
            continue
        now = Progress(group)
        if places != now.idle and now.started and not method._pauses(group):
            resting = method._were_idle(group)
            params = [p for p in group["params"] if p.grad is None and p not in resting]
            program = method._record(method.to_iterate, group) + method._record(method.rest, group)
            jobs += method._bind(program, group, params)
    return jobs


def _plan(method: Method, phase: Phase, idle: Idle) -> tuple[list[Job], list[Job]]:
    """The jobs that begin new groups, and those of the phase."""
    beginnings, updates = [], []
    for group, (places, _) in zip(method.param_groups, idle, strict=True):
        params = group["params"]
        if not Progress(group).started:
            beginnings += method._bind(method._record(method._begin, group), group, params)
        active = [param for param in params if param.grad is not None] if places else params
        updates += method._bind(method._record(phase, group), group, active)
    return beginnings, updates
