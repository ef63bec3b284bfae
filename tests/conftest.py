import gc
import os
import sys

import pytest
import torch

DEVICES = ["cpu"] + ["cuda"] * torch.cuda.is_available()

gc.set_threshold(100_000)  # By default a tenth of the time goes into searching torch's objects.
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


@pytest.fixture(params=DEVICES + ["mps"] * torch.backends.mps.is_available())
def single_precision_device(request):
    """The name of each device there is, also of one that has no float64."""
    return request.param


@pytest.fixture(autouse=True, scope="session")
def cache_outside_the_home(tmp_path_factory):
    """The examples keep decoded images in the user's cache folder."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        yield
