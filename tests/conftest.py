import os
import sys

import pytest
import torch

DEVICES = ["cpu", "cuda"] if torch.cuda.is_available() else ["cpu"]

torch.set_num_threads(1)  # the tensors are tiny, and the tests run side by side
os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")


@pytest.fixture(params=DEVICES)
def device(request):
    """Runs a test once on each device there is, as the default device."""
    if request.param == "cpu":
        yield "cpu"
    else:
        with torch.device(request.param):
            yield request.param
