"""Jobs as their rules declare them. This reads `rules.NAME`, and adds nothing to a rule."""

import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from naipsd.settings.config import Config
from naipsd.settings.views import plain
from naipsd.workflow.directives import DeclaredSettings, NoSuchJob
from naipsd.workflow.fingerprints import code_digest
from naipsd.workflow.job import Job
from naipsd.workflow.paths import RECORDS
from naipsd.workflow.records import record_path


class _Wildcards(dict[str, str]):
    """As Snakemake gives them to a rule's functions."""

    __getattr__ = dict.__getitem__


class Product(NamedTuple):
    """A file that one of our jobs makes."""

    path: str  # from the output directory
    rule: str
    wildcards: dict[str, str]


def _regex(pattern: str) -> re.Pattern[str]:
    """Matches at a path's end, for a module's prefix or a storage provider's folder may come before."""
    named_groups = re.sub(r"\\\{(\w+)\\\}", r"(?P<\1>[^/]+)", re.escape(pattern))
    return re.compile(f"(?:^|/)({named_groups})$")


def _filled_in(value: Any, wildcards: _Wildcards) -> Any:
    """An input or param for one job, by Snakemake's rules."""
    if isinstance(value, str):
        return str(value).format_map(wildcards)
    if isinstance(value, list):
        return [_filled_in(item, wildcards) if isinstance(item, str) else item for item in value]
    while callable(value) and not isinstance(value, DeclaredSettings):
        value = value(wildcards)
    return value


class DeclaredRule:
    """One rule that runs a script. `declared` is Snakemake's `rules.NAME`."""

    def __init__(self, declared: Any) -> None:
        self.declared = declared
        prefix, _, name = str(declared.output.record).rpartition(f"{RECORDS}/")
        self.root = Path(prefix)  # the output directory, which for a module is its prefix
        self.job_name = name.removesuffix(".json")
        self.outputs = {key: str(path).removeprefix(prefix) for key, path in declared.output.items()}

    @property
    def is_benchmarked(self) -> bool:
        try:
            return bool(self.declared.benchmark)
        except TypeError:  # as Snakemake answers for a rule without one
            return False

    def log(self, wildcards: Mapping[str, str]) -> Path:
        return Path(str(self.declared.log[0]).format_map(wildcards))

    def inputs(self, wildcards: _Wildcards) -> dict[str, list[str]]:
        named = dict(self.declared.input.items())
        records = named.pop("records")
        files = {name: _filled_in(value, wildcards) for name, value in named.items()}
        with_names = [value for value in named.values() if callable(value)]
        for item in self.declared.input:
            if callable(item) and item is not records and item not in with_names:
                files |= item(wildcards)  # a function in unpack()
        return {name: [paths] if isinstance(paths, str) else list(paths) for name, paths in files.items()}


class Declarations:
    """All the rules of one analysis. `outside_files` maps the user's inputs to their true paths."""

    def __init__(
        self, rules: Mapping[str, Any], config: Config, scripts: Path, outside_files: Mapping[str, str]
    ) -> None:
        self.rules = {name: DeclaredRule(declared) for name, declared in rules.items()}
        self._config = config
        self._scripts = scripts
        self._outside_files = outside_files
        patterns = [(path, name) for name, rule in self.rules.items() for path in rule.outputs.values()]
        patterns.sort(key=lambda pattern: pattern[0].count("{"))  # pooled/cnn.npz before pooled/{method}.npz
        self._patterns = [(path.rpartition("}")[2], _regex(path), name) for path, name in patterns]
        self._products: dict[str, Product | None] = {}
        self._jobs: dict[str, Job] = {}

    def product(self, path: str) -> Product | None:
        """None if no rule of ours makes this file."""
        if path in self._outside_files:
            return None
        if path not in self._products:
            self._products[path] = None
            for ending, regex, rule in self._patterns:
                if path.endswith(ending) and (match := regex.search(path)):
                    self._products[path] = Product(match[1], rule, match.groupdict())
                    break
        return self._products[path]

    def job_name(self, product: Product) -> str:
        return self.rules[product.rule].job_name.format_map(product.wildcards)

    def job(self, rule: str, wildcards: Mapping[str, str]) -> Job:
        name = self.rules[rule].job_name.format_map(wildcards)
        if name not in self._jobs:
            self._jobs[name] = self._describe(name, self.rules[rule], _Wildcards(wildcards))
        return self._jobs[name]

    def __getitem__(self, name: str) -> Job:
        """The job of this name, such as cut/LS0."""
        product = self.product(str(record_path(name)))
        try:
            if product:
                return self.job(product.rule, product.wildcards)
        except KeyError:  # the rule knows no such bin, pair or topic
            pass
        raise NoSuchJob(f"this configuration and run sheet have no job {name}")

    def up_to(self, names: Iterable[str]) -> dict[str, Job]:
        """These jobs and all before them, earliest first."""
        found: dict[str, Job] = {}

        def visit(name: str) -> None:
            if name not in found:
                job = self[name]
                for earlier in job.upstream:
                    visit(earlier)
                found[name] = job

        for name in names:
            visit(name)
        return found

    def _describe(self, name: str, rule: DeclaredRule, wildcards: _Wildcards) -> Job:
        inputs: dict[str, list[str]] = {}
        upstream = []
        for key, paths in rule.inputs(wildcards).items():
            inputs[key] = []
            for path in map(str, paths):
                if product := self.product(path):
                    inputs[key].append(product.path)
                    upstream.append(self.job_name(product))
                else:
                    inputs[key].append(self._outside_files.get(path) or str(Path(path).absolute()))

        declared_params = {key: value for key, value in rule.declared.params.items() if key != "command"}
        keys = []
        params = {}
        for key, declared in declared_params.items():
            value = _filled_in(declared, wildcards)
            if isinstance(value, DeclaredSettings):
                keys += value.keys(wildcards)
            else:
                params[key] = plain(value)
        script = self._scripts / params.pop("script")
        imports = params.pop("imports", [])

        outputs = {key: path.format_map(wildcards) for key, path in rule.outputs.items() if key != "record"}
        return Job(
            name=name,
            script=str(script),
            imports=imports,
            code=code_digest(script, tuple(imports)),
            wildcards=dict(wildcards),
            inputs=inputs,
            outputs=outputs,
            params=params,
            keys=keys,
            upstream=list(dict.fromkeys(upstream)),
            _whole_config=self._config,
        )
