"""The stacks that flatten the parameters are refused before any weight moves."""

import pytest
import torch
import torch.distributed as dist
from torch.distributed.fsdp import FullyShardedDataParallel

from support import network, train, trained
from torch_anchor import MinimaxAdam, MinimaxSOAP

every_class = pytest.mark.parametrize("make", [MinimaxSOAP, MinimaxAdam])


@every_class
@pytest.mark.parametrize("use_orig_params", [False, True])
@pytest.mark.filterwarnings("ignore:FSDP is switching", "ignore:.*NO_SHARD")
def test_fsdp1_is_refused_by_name(make, use_orig_params):
    dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
    try:
        options = {"device_id": torch.device("cpu"), "use_orig_params": use_orig_params}
        model = FullyShardedDataParallel(network(), **options)
        with pytest.raises(ValueError, match="FSDP1.*fully_shard"):
            make(model.parameters())
    finally:
        dist.destroy_process_group()


@every_class
def test_a_vector_in_the_place_of_the_layers_is_refused(make):
    """DeepSpeed builds its vector after the optimizer, and puts it into the group."""
    model, optimizer = trained(make, 0)
    vector = torch.nn.utils.parameters_to_vector(model.parameters()).detach()
    before, vector.grad = vector.clone(), torch.ones_like(vector)
    optimizer.param_groups[0]["params"] = [vector]
    with pytest.raises(ValueError, match="DeepSpeed"):
        optimizer.step()
    assert vector.equal(before) and not optimizer.state


@every_class
def test_a_script_may_go_on_with_the_biases_alone(make):
    model, optimizer = trained(make, 2)
    optimizer.param_groups[0]["params"] = [model[0].bias]
    before = model[0].bias.clone()
    assert not train(model, optimizer, 1)[0].bias.equal(before)
