"""The manual and the shape of the code stay true."""

import re
import runpy

import pytest
import typer.main
from typer.testing import CliRunner
from workflows import CHECKOUT

import naipsd
from naipsd.cli.main import app

# Each may import from its own layer and those before it.
LAYERS = [
    "version core",
    "settings",
    "pulses",
    "calibration selection",
    "discriminants",
    "evaluation",
    "model",
    "storage",
    "formats simulation",
    "workflow",
    "report",
    "stages",
    "api cli",
]
PAGES = [CHECKOUT / "README.md", *sorted((CHECKOUT / "docs").glob("*.md"))]


def layer(module):
    return min(
        place
        for place, names in enumerate(LAYERS)
        for name in names.split()
        if f"{module}.".startswith(f"{name}.")
    )


def test_imports_run_one_way_and_the_analysis_never_sees_the_simulation():
    package = CHECKOUT / "src" / "naipsd"
    wrong = []
    for path in package.rglob("*.py"):
        if path.name != "__init__.py":
            module = ".".join(path.relative_to(package).with_suffix("").parts)
            at_run_time = re.sub(r"if TYPE_CHECKING:\n(    .*\n)+", "", path.read_text())
            for imported in re.findall(r"^\s*from naipsd\.([\w.]+) import", at_run_time, re.MULTILINE):
                simulates = module.startswith("simulation") or module in ("stages.simulate", "stages.project")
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
        assert callable(getattr(naipsd, name))
        assert f"`{name}" in page
