"""Digests of the code that a script uses. Snakemake sees no change in a module that a job imports."""

import ast
import hashlib
import re
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import NamedTuple

from naipsd.core.bundled import resource_path

PACKAGE = Path(__file__).parents[1]
# A new release number changes no result, and the settings and the job reach a script only as values.
_NOT_FOLLOWED = {"naipsd", "naipsd.version", "naipsd.settings.config", "naipsd.workflow.job"}
# It imports every reader, from a subpackage for each maker. A job depends only on those that it names.
_READER_REGISTRY = PACKAGE / "formats" / "registry.py"
_READER = re.compile(r"naipsd\.formats\.\w+\.\w+")

# Python's tokenizer would do, but it takes seconds on the whole package.
_STRING_OR_COMMENT = re.compile(
    r"""
      (?P<string> \"{3} (?:[^\\]|\\.)*? \"{3} | '{3} (?:[^\\]|\\.)*? '{3}
                | " (?:[^"\\]|\\.)* "         | ' (?:[^'\\]|\\.)* '       )
    | [ ]* (?:\#[^\n]*)? (?P<line_end> \n ) (?: [ ]* (?:\#[^\n]*)? \n )*
    """,
    re.VERBOSE | re.DOTALL,
)


class Source(NamedTuple):
    digest: str  # with the resources that it names
    imports: frozenset[str]


def _statements(node: ast.AST) -> Iterator[ast.AST]:
    """At any depth. Walking every expression too would take several times as long."""
    for block in ("body", "orelse", "finalbody", "handlers", "cases"):
        for statement in getattr(node, block, ()):
            yield statement
            yield from _statements(statement)


def imports_of(tree: ast.AST) -> Iterator[str]:
    """What the module imports, anywhere. `from a import b` gives both a and a.b."""
    for statement in _statements(tree):
        if isinstance(statement, ast.Import):
            yield from (alias.name for alias in statement.names)
        elif isinstance(statement, ast.ImportFrom) and statement.module:
            yield statement.module
            yield from (f"{statement.module}.{alias.name}" for alias in statement.names)


def bare_code(text: str, tree: ast.AST) -> str:
    """The source without its docstrings, comments and empty lines, which change no result."""
    lines = ["", *text.split("\n"), ""]  # so that line n is at index n
    for statement in _statements(tree):
        match statement:
            case ast.Expr(ast.Constant(str())) if lines[statement.lineno].lstrip().startswith('"""'):
                for number in range(statement.lineno, (statement.end_lineno or 0) + 1):
                    lines[number] = ""
    return _STRING_OR_COMMENT.sub(r"\g<string>\g<line_end>", "\n".join(lines))


@cache
def source_of(module: str) -> Path | None:
    """None if it is no module of ours."""
    if not module.startswith("naipsd."):
        return None
    stem = PACKAGE.parent.joinpath(*module.split("."))
    for path in (stem.with_suffix(".py"), stem / "__init__.py"):
        if path.is_file():
            return path
    return None


def _resource_files(code: str) -> Iterator[Path]:
    for name in re.findall(r'resource_path\(\s*"([^"]+)"', code):
        for path in [resource_path(name), *sorted(resource_path(name).rglob("*"))]:
            if path.is_file():
                yield path


@cache
def reader_modules(format_name: str | None) -> list[str]:
    """The modules that read this format. Without a format, every reader tries to recognise the files."""
    imports = imports_of(ast.parse(_READER_REGISTRY.read_bytes()))
    readers = sorted({name for name in imports if _READER.fullmatch(name) and source_of(name)})
    family = (format_name or "").partition("-")[0]  # v1730-raw is read by the module v1730
    return [name for name in readers if family in name.split(".")] or readers


@cache
def scan(path: Path) -> Source:
    text = path.read_text(encoding="utf-8")
    tree = ast.parse(text, path)
    code = bare_code(text, tree)
    digest = hashlib.sha256(code.encode())
    for file in _resource_files(code):
        digest.update(file.read_bytes())
    imports = frozenset(imports_of(tree)) - _NOT_FOLLOWED
    if path == _READER_REGISTRY:
        imports -= set(reader_modules(None))
    return Source(digest.hexdigest(), imports)


@cache
def imported_by(script: Path, modules: tuple[str, ...] = ()) -> list[str]:
    """All that the script and these modules import, however indirectly through ours."""
    found: set[str] = set()
    waiting = [*scan(script).imports, *modules]
    while waiting:
        module = waiting.pop()
        if module not in found:
            found.add(module)
            if path := source_of(module):
                waiting += scan(path).imports
    return sorted(name for name in found if source_of(name) or not name.startswith("naipsd"))


@cache
def code_digest(script: Path, modules: tuple[str, ...] = ()) -> str:
    """`modules` are those that the script imports by name, where no import statement shows it."""
    paths = [script, *filter(None, map(source_of, imported_by(script, modules)))]
    return hashlib.sha256(" ".join(scan(path).digest for path in paths).encode()).hexdigest()[:16]
