"""Digests of the settings and the code that a job uses. A job reruns when its fingerprint changes."""

import hashlib
import json
import re
from collections.abc import Iterable
from functools import cache
from pathlib import Path
from typing import Any

import naipsd
from naipsd.core.bundled import resource_path
from naipsd.settings.views import plain
from naipsd.workflow.job import Job

_PACKAGES = Path(naipsd.__file__).parents[1]
_IMPORT = re.compile(r"^\s*(?:from (naipsd[\w.]*) import (\([^)]*\)|.*)|import (naipsd[\w.]*))", re.MULTILINE)
_INDENTED_IMPORT = re.compile(
    r"^ +(?:from (?=\S+ import )|import (?=\S+(?: as \w+)?$))([\w.]+)", re.MULTILINE
)
_NAMED = re.compile(r"""["'](naipsd\.[\w.]+)["':]""")
_RESOURCE = re.compile(r"""resource_path\(\s*["']([^"']+)["']""")
# A new release number changes no result, and the top-level settings reach a job only as values.
_NOT_FOLLOWED = {"naipsd.version", "naipsd.settings.config"}


def _source_path(module: str) -> Path:
    return _PACKAGES / f"{module.replace('.', '/')}.py"


@cache
def _scan(module: str) -> tuple[str, set[str]]:
    """The digest of a module with the resources that it names, and the modules that it imports."""
    source = _source_path(module).read_text(encoding="utf-8")
    digest = hashlib.sha256(source.encode())
    for name in _RESOURCE.findall(source):
        if resource_path(name).is_file():
            digest.update(resource_path(name).read_bytes())
    named = set(_NAMED.findall(source))
    for parent, members, whole in _IMPORT.findall(source):
        named |= {whole or parent, *(f"{parent}.{member}" for member in re.findall(r"\w+", members))}
    return digest.hexdigest(), {name for name in named - _NOT_FOLLOWED if _source_path(name).is_file()}


def modules_used(modules: Iterable[str]) -> set[str]:
    """These modules and all of ours that they import, however indirectly."""
    found: set[str] = set()
    waiting = set(modules)
    while waiting:
        found |= waiting
        waiting = {name for module in waiting for name in _scan(module)[1]} - found
    return found


@cache
def _late_imports(module: str) -> set[str]:
    return set(_INDENTED_IMPORT.findall(_source_path(module).read_text(encoding="utf-8")))


def libraries_imported_late(modules: Iterable[str]) -> set[str]:
    """What these modules import inside their functions."""
    return {name for module in modules for name in _late_imports(module)}


@cache
def _code_digest(modules: tuple[str, ...]) -> str:
    digests = [f"{module} {_scan(module)[0]}" for module in sorted(modules_used(modules))]
    return hashlib.sha256("\n".join(digests).encode()).hexdigest()[:16]


def dependence(job: Job) -> dict[str, Any]:
    """All that a job's results depend on, but for the contents of its input files."""
    return {
        "settings": plain(job.config),
        "facts": plain(job.facts),
        "inputs": plain(job.inputs),
        "simulated": job.simulated,
        "code": _code_digest((job.stage, *job.modules)),
    }


def fingerprint(job: Job) -> str:
    return hashlib.sha256(json.dumps(dependence(job), sort_keys=True).encode()).hexdigest()[:16]
