"""Each public class has an example, and every example runs."""

import doctest
import importlib
import inspect
import pkgutil
from pathlib import Path

import pytest

import torch_anchor

MODULES = [module.name for module in pkgutil.walk_packages(torch_anchor.__path__, "torch_anchor.")]
FOUND = [
    test for name in MODULES for test in doctest.DocTestFinder().find(importlib.import_module(name))
]
EXAMPLES = {test.name: test for test in FOUND if test.examples}


@pytest.mark.parametrize("name", EXAMPLES)
def test_the_examples_of_a_docstring_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert doctest.DocTestRunner().run(EXAMPLES[name]).failed == 0


def test_no_example_is_missed():
    sources = Path(torch_anchor.__file__).parent.rglob("*.py")
    written = sum(path.read_text(encoding="utf-8").count(" >>> ") for path in sources)
    assert sum(len(test.examples) for test in EXAMPLES.values()) == written


def test_every_public_class_has_an_example():
    public = {name: getattr(torch_anchor, name) for name in torch_anchor.__all__}
    assert [n for n, v in public.items() if inspect.isclass(v) and ">>>" not in v.__doc__] == []
