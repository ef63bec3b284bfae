"""Two processes on loopback against one process on the joined batch."""

import functools
import subprocess
import sys

import pytest
import torch
import torch.distributed as dist
from torch.distributed.device_mesh import DeviceMesh
from torch.distributed.tensor import DTensor, Shard
from torch.testing._internal.distributed.fake_pg import FakeStore

from support import EVERYTHING, ROOT, assert_same, ranks
from torch_anchor import MinimaxSOAP

pytestmark = [pytest.mark.xdist_group("ranks"), pytest.mark.filterwarnings("ignore:torch.distrib")]
every_variant = pytest.mark.parametrize("name", EVERYTHING)
every_stack = pytest.mark.parametrize("stack", ["ddp", "fsdp", "zero"])
CLOSE = {"rtol": 1e-8, "atol": 1e-10}


@functools.cache
def in_one_process(run, name, argument):
    return run(EVERYTHING[name], None, argument)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    workers = [
        subprocess.Popen(
            [sys.executable, "-m", ranks.__name__, str(rank), folder], cwd=ROOT / "tests"
        )
        for rank in range(2)
    ]
    try:
        assert [worker.wait(600) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()
    return folder


@pytest.fixture(scope="module")
def results(folder):
    return [torch.load(folder / f"rank{rank}.pt") for rank in range(2)]


@every_variant
@every_stack
def test_a_loop_matches_one_process(results, name, stack):
    (first, log), (second, silent) = (result[name, stack] for result in results)
    wanted, wanted_log = in_one_process(ranks.loop, name, None)
    assert_same(first, second)
    torch.testing.assert_close(first, wanted, **CLOSE)
    assert not silent and "operator/norm_squared at 0" in log
    same_monitor = {tag: value for tag, value in log.items() if "reloaded" not in tag}
    assert same_monitor == pytest.approx({tag: wanted_log[tag] for tag in same_monitor}, abs=1e-7)


@pytest.mark.parametrize("stack", ["ddp", "fsdp"])
def test_every_rank_takes_the_bases_of_the_first(results, stack):
    for result in results:
        assert_same(
            result["another factorisation", stack], result["MinimaxSOAP", stack][0]["train"][1:]
        )


@pytest.mark.parametrize("cut", ["by rows", "by columns"])
def test_shards_take_the_steps_of_whole_layers(results, cut):
    for result in results:
        torch.testing.assert_close(result[cut][0], ranks.layers_alone()[0], **CLOSE)


def test_the_variance_is_sharded_and_no_gradient_is_gathered(results):
    (_, first, sent), (_, second, _) = (result["by rows"] for result in results)
    assert [a + b for a, b in zip(first, second, strict=True)] == pytest.approx([1] * len(first))
    assert first[:4] == [0.5] * 4
    assert sent == {"c10d.allreduce_", "c10d.alltoall_base_"}
    assert results[0]["whole blocks"][2] == {"c10d.allreduce_"}  # of each layer's norm
    assert any("all_gather" in name for name in results[0]["by columns"][2])


def test_cpu_offload_takes_the_steps_of_one_process(results):
    wanted = ranks.offloaded()
    for result in results:
        torch.testing.assert_close(result["offloaded"], wanted, **CLOSE)


def test_a_group_without_a_backend_for_the_mesh_is_explained():
    dist.init_process_group("cuda:fake", store=FakeStore(), rank=0, world_size=2)
    try:
        mesh = DeviceMesh.from_group(dist.group.WORLD, "cpu")
        param = torch.nn.Parameter(DTensor.from_local(torch.ones(4, 4), mesh, [Shard(0)]))
        param.grad = torch.ones_like(param)
        with pytest.raises(RuntimeError, match="cuda:nccl,cpu:gloo"):
            MinimaxSOAP([param], relative_step=True).step()
        assert param.to_local().eq(1).all()
    finally:
        dist.destroy_process_group()


def test_ranks_that_part_ways_do_not_wait_for_each_other(results):
    assert_same(results[0]["parting"], results[1]["parting"])


def test_the_adaptive_runs_do_restart(results):
    assert results[0]["EAG-adaptive", "zero"][0]["restarts"] > 1


def test_the_minimax_runs_do_average(results):
    run, _ = results[0]["MinimaxAdamW", "fsdp"]
    assert not torch.equal(run["eval"][0], run["train"][0])


@every_stack
@pytest.mark.parametrize("name, zero_sum", ranks.GAMES)
def test_the_joint_step_matches_one_process(results, name, stack, zero_sum):
    first, second = (result[name, stack, zero_sum] for result in results)
    assert_same(first, second)
    torch.testing.assert_close(first, in_one_process(ranks.joint, name, zero_sum), **CLOSE)
    assert first["refused"] == 1


@every_variant
@pytest.mark.parametrize("stack", ["ddp", "fsdp"])
def test_a_checkpoint_of_two_ranks_resumes_on_one(folder, results, name, stack):
    resumed, _ = ranks.loop(EVERYTHING[name], None, folder / f"{name}-{stack}", resume=True)
    torch.testing.assert_close(resumed, results[0][name, stack][0], **CLOSE)


def test_only_rank_zero_writes_logs(folder):
    assert any((folder / "log0").iterdir())
    assert not (folder / "log1").exists()
