"""The README and the docs: every snippet runs, every link resolves, every public name is there."""

import ast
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

README = ROOT / "README.md"
PAGES = [*sorted(ROOT.glob("[CR]*.md")), *sorted((ROOT / "docs").rglob("*.md"))]
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))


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
def test_commands_and_paths_exist(page):
    text = page.read_text("utf-8")
    paths = re.findall(r"\b(?:examples|benchmarks|tests)/[\w/]+\.py", text)
    paths += [f"{name.replace('.', '/')}.py" for name in re.findall(r"-m (benchmarks[\w.]+)", text)]
    assert [path for path in paths if not (ROOT / path).exists()] == []


def test_the_readme_is_short_and_its_links_resolve():
    text = README.read_text("utf-8")
    assert text.count("\n") <= 80
    for path, section in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", text):
        assert (ROOT / path).exists(), path
        heading = f"# {section.replace('-', ' ')}\n"
        assert not section or heading in (ROOT / path).read_text("utf-8").lower()


def test_the_manual_builds_strictly_with_every_public_name(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    subprocess.run(command, check=True, cwd=ROOT)
    built = "".join(page.read_text("utf-8") for page in tmp_path.glob("reference/*.html"))
    shown = set(re.findall(r'id="torch_anchor\.(?:\w+\.)*?(\w+)"', built))
    members = (
        "eval",
        "train",
        "direction",
        "at_iterate",
        "at_anchor",
        "restart",
        "ValidateAtIterate",
    )
    assert {*torch_anchor.__all__, *torch_anchor.problems.__all__, *members} - shown == set()
    assert "<blockquote>" not in built  # which is what becomes of an example outside its section


def test_every_public_name_and_method_has_a_docstring():
    for module in (torch_anchor, torch_anchor.problems):
        for name in module.__all__:
            value = getattr(module, name)
            assert value.__doc__, name
            for member in vars(value) if inspect.isclass(value) else ():
                if not member.startswith("_") and inspect.isfunction(getattr(value, member)):
                    assert inspect.getdoc(getattr(value, member)), f"{name}.{member}"


def test_each_method_links_a_paper_that_is_among_the_sources():
    sources = (ROOT / "docs/reference/sources.md").read_text("utf-8")
    adams = "MinimaxSOAP", "AnchoredAdam", "AnchoredExtraAdam"
    for name in (*adams, "EAG", "AnchoredPopov", "FEG"):
        links = re.findall(r"\(https://arxiv[^)]*\)", getattr(torch_anchor, name).__doc__)
        assert links and all(link in sources for link in links), name


def test_the_citation_has_this_version():
    assert f"\nversion: {torch_anchor.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")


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
    assert (site / f"torch_anchor-{torch_anchor.__version__}.dist-info").exists()
    extras = ["numpy", "scipy", "sklearn", "tensorboard", "torchvision", "matplotlib", "tqdm"]
    script = (
        f"import sys; sys.modules.update(dict.fromkeys({extras}))\n{snippets(README)[0]}"
        f"assert sys.modules['torch_anchor'].__file__.startswith({str(site)!r})"
    )
    run(sys.executable, "-c", script, env={**os.environ, "PYTHONPATH": str(site)})


LAYERS = "constraints _stored", "_base", "_average _anchored", "_soap _saddle problems", "_theory"
LAYERS += "lightning _monitor", "_solver _launch"


def test_each_layer_imports_only_from_earlier_ones():
    layer = {name: place for place, names in enumerate(LAYERS) for name in names.split()}
    edges = set()
    for file in (ROOT / "torch_anchor").rglob("*.py"):
        parts = file.relative_to(ROOT / "torch_anchor").with_suffix("").parts
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts) and parts[0] in layer:
                edges.add((parts[0], (node.module or node.names[0].name).partition(".")[0]))
    assert len(edges) > 20
    assert [(a, b) for a, b in edges if a != b and layer[b] >= layer[a]] == []
