"""Digests of the code that a script uses. Snakemake sees no change in a module that a job imports."""

import ast
import hashlib
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import NamedTuple

from naipsd.core.bundled import resource_path

PACKAGE = Path(__file__).parents[1]
# A new release number changes no result, and the settings and the job reach a script only as values.
_NOT_FOLLOWED = {"naipsd", "naipsd.version", "naipsd.settings.config", "naipsd.workflow.job"}


class Source(NamedTuple):
    digest: str  # with the resources that it names
    imports: frozenset[str]


def imports_of(node: ast.AST) -> Iterator[str]:
    """What the statements import, at any depth. `from a import b` gives both a and a.b."""
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif isinstance(node, ast.ImportFrom) and node.module:
        yield from (node.module, *(f"{node.module}.{alias.name}" for alias in node.names))
    for block in ("body", "orelse", "finalbody", "handlers", "cases"):
        for statement in getattr(node, block, ()):
            yield from imports_of(statement)


@cache
def source_of(module: str) -> Path | None:
    """None if it is no module of ours."""
    stem = PACKAGE.parent.joinpath(*module.split("."))
    paths = (stem.with_suffix(".py"), stem / "__init__.py") if module.startswith("naipsd.") else ()
    return next((path for path in paths if path.is_file()), None)


@cache
def scan(path: Path) -> Source:
    text = path.read_bytes()
    tree, digest = ast.parse(text, path), hashlib.sha256(text)
    imports = set(imports_of(tree))
    # Walking every expression is slow, and few files need it.
    for node in ast.walk(tree) if b"resource_path" in text or b'"naipsd.' in text else ():
        match node:
            case ast.Constant(str(name)) if name.startswith("naipsd."):  # to be imported by name
                imports.add(name.partition(":")[0])
            case ast.Call(ast.Name("resource_path"), [ast.Constant(str(name))]):
                for file in [resource_path(name), *sorted(resource_path(name).rglob("*"))]:
                    digest.update(file.read_bytes() if file.is_file() else b"")
    return Source(digest.hexdigest(), frozenset(imports - _NOT_FOLLOWED))


@cache
def imported_by(script: Path, modules: tuple[str, ...] = ()) -> list[str]:
    """All that the script and these modules import, however indirectly through ours."""
    found: set[str] = set()
    waiting = {*scan(script).imports, *modules}
    while waiting:
        found |= waiting
        waiting = {name for path in map(source_of, waiting) if path for name in scan(path).imports} - found
    return sorted(name for name in found if source_of(name) or not name.startswith("naipsd"))


@cache
def code_digest(script: Path, modules: tuple[str, ...] = ()) -> str:
    paths = [script, *filter(None, map(source_of, imported_by(script, modules)))]
    return hashlib.sha256(" ".join(scan(path).digest for path in paths).encode()).hexdigest()[:16]
