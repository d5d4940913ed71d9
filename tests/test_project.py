"""The manual and the shape of the code stay true."""

import ast
import re
import runpy

import pytest
import typer.main
from typer.testing import CliRunner
from workflows import CHECKOUT

import naipsd
from naipsd.cli.main import app
from naipsd.workflow.fingerprints import imports_of, source_of

# Each may import from its own layer and those before it.
LAYERS = [
    "version core",
    "settings",
    "pulses",
    "calibration",
    "selection",
    "quenching",
    "discriminants",
    "evaluation",
    "search",
    "model",
    "sensitivity",
    "storage",
    "simulation",
    "formats",
    "plots",
    "workflow",
    "report",
    "scripts",
    "api cli stages",
]
PAGES = [CHECKOUT / "README.md", *sorted((CHECKOUT / "docs").glob("*.md"))]


def layer(module):
    return min(
        place
        for place, names in enumerate(LAYERS)
        for name in names.split()
        if f"{module}.".startswith(f"{name}.")
    )


def imports_at_run_time(path):
    tree = ast.parse(path.read_text())
    tree.body = [node for node in tree.body if not ast.unparse(node).startswith("if TYPE_CHECKING:")]
    return {name.removeprefix("naipsd.") for name in imports_of(tree) if source_of(name)}


def test_imports_run_one_way_and_the_analysis_never_sees_the_simulation():
    package = CHECKOUT / "src" / "naipsd"
    modules = {
        ".".join(path.relative_to(package).with_suffix("").parts): path for path in package.rglob("*.py")
    }
    del modules["__init__"]
    modules |= {f"scripts.{path.stem}": path for path in (CHECKOUT / "workflow" / "scripts").glob("*.py")}
    wrong = []
    for module, path in modules.items():
        simulates = module.startswith(("simulation", "scripts.simulate", "scripts.project"))
        for imported in imports_at_run_time(path):
            if layer(imported) > layer(module) or (imported.startswith("simulation") and not simulates):
                wrong.append(f"{module} imports {imported}")
    assert wrong == []


def test_the_configuration_page_matches_the_settings():
    script = runpy.run_path(CHECKOUT / "scripts" / "configuration_docs.py")
    assert script["PAGE"].read_text() == script["page"](), "run scripts/configuration_docs.py"
    assert "|  |\n" not in script["page"](), "a setting has no description"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w\- ]", "", text.lower()).replace(" ", "-") for text in headings]


@pytest.mark.parametrize("name", typer.main.get_command(app).commands)
def test_every_command_explains_itself(name):
    assert all(parameter.help for parameter in typer.main.get_command(app).commands[name].params)
    assert f"{name} [OPTIONS]" in CliRunner().invoke(app, [name, "--help"]).output


def test_the_public_names_exist_and_are_documented():
    page = (CHECKOUT / "docs" / "python.md").read_text()
    for name in set(naipsd.__all__) - {"__version__"}:
        assert getattr(naipsd, name)
        assert f"`{name}" in page


def test_resources_are_named_literally_so_that_editing_one_reruns_its_jobs():
    for path in [*(CHECKOUT / "src").rglob("*.py"), *(CHECKOUT / "workflow").rglob("*.py")]:
        if path.name not in ("bundled.py", "fingerprints.py"):
            assert not re.search(r'resource_path\((?!\s*")', path.read_text()), path
