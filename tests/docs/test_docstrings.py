"""Each public class has an example, and every example runs."""

import doctest
import importlib
import inspect
import pkgutil

import pytest

import torch_anchor

MODULES = [module.name for module in pkgutil.walk_packages(torch_anchor.__path__, "torch_anchor.")]


@pytest.mark.parametrize("name", MODULES)
def test_the_examples_of_a_module_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert doctest.testmod(importlib.import_module(name)).failed == 0


def test_every_public_class_has_an_example():
    public = {name: getattr(torch_anchor, name) for name in torch_anchor.__all__}
    assert [n for n, v in public.items() if inspect.isclass(v) and ">>>" not in v.__doc__] == []
