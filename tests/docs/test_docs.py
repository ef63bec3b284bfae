"""The README and the docs: every snippet runs, every link resolves, every public name is there."""

import inspect
import os
import re
import shutil
import subprocess
import sys

import pytest
import torch

import torch_anchor
from support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def snippets(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [page for page in PAGES if snippets(page)], ids=lambda p: p.name)
def test_the_snippets_of_a_page_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)
    namespace = {"__name__": "__main__"}
    for number, snippet in enumerate(snippets(page), 1):
        exec(compile(snippet, f"{page.name}, snippet {number}", "exec"), namespace)


@every_page
def test_links_and_commands_point_at_things_that_exist(page):
    text = page.read_text("utf-8")
    for path, section in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", text):
        target = page.parent / path if path else page
        assert target.exists(), path
        if section:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            slugs = [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
            assert section in slugs
    for path in re.findall(r"\b(?:examples|benchmarks|tests)/[\w/]+\.py", text):
        assert (ROOT / path).exists(), path


def test_every_public_name_has_a_docstring_and_a_place_in_the_docs():
    docs = "".join(page.read_text("utf-8") for page in PAGES)
    for module in (torch_anchor, torch_anchor.problems):
        for name in module.__all__:
            value = getattr(module, name)
            assert value.__doc__ and re.search(rf"\b{name}\b", docs), name
            for member in vars(value) if inspect.isclass(value) else ():
                if not member.startswith("_") and inspect.isfunction(getattr(value, member)):
                    assert inspect.getdoc(getattr(value, member)), f"{name}.{member}"


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text("utf-8")
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_first_snippet_runs_from_an_install_with_torch_alone(source, tmp_path):
    def run(*command, **options):
        subprocess.run([str(part) for part in command], check=True, cwd=tmp_path, **options)

    project, site = tmp_path / "project", tmp_path / "site"
    shutil.copytree(ROOT / "torch_anchor", project / "torch_anchor")
    for name in ("setup.cfg", "pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, project)
    pip, offline = (sys.executable, "-m", "pip"), ("-q", "--no-deps", "--no-build-isolation")
    if source == "wheel":
        run(*pip, "wheel", *offline, project)
        (requirement,) = tmp_path.glob("*.whl")
    else:
        git = ("git", "-C", project, "-c", "user.name=test", "-c", "user.email=test@example.org")
        for command in (["init", "-q"], ["add", "."], ["commit", "-qm", "Test"]):
            run(*git, *command)
        requirement = f"git+{project.as_uri()}"
    run(*pip, "install", *offline, "--target", site, requirement)

    assert (site / "torch_anchor" / "py.typed").exists()
    extras = ["numpy", "scipy", "sklearn", "tensorboard", "torchvision", "matplotlib", "tqdm"]
    script = (
        f"import sys; sys.modules.update(dict.fromkeys({extras}))\n{snippets(PAGES[0])[0]}"
        f"assert sys.modules['torch_anchor'].__file__.startswith({str(site)!r})"
    )
    run(sys.executable, "-c", script, env={**os.environ, "PYTHONPATH": str(site)})
