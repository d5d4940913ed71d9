"""What the rules are written with."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from naipsd.settings.config import Config
from naipsd.settings.views import Key, leaves, plain, restricted


class NoSuchJob(SystemExit):
    """A job that this analysis cannot have. Snakemake would wrap any other exception in a traceback."""

    def __init__(self, cause: str) -> None:
        super().__init__(f"error: {cause}")


class DeclaredSettings:
    """A param that gives the settings which a script may read, under their dotted keys.

    A key may hold `{wildcards}`, and `*` stands for every name. With `when`, a function of the wildcards,
    only some of the rule's jobs have these settings.
    """

    def __init__(self, config: Config, *keys: str, when: Callable[[Any], object] | None = None) -> None:
        self._config = config
        self._keys = keys
        self._when = when

    def keys(self, wildcards: Any) -> list[Key]:
        if self._when and not self._when(wildcards):
            return []
        # Split first, because a wildcard's value may hold a dot.
        return [[part.format(**wildcards) for part in key.split(".")] for key in self._keys]

    def __call__(self, wildcards: Any) -> dict[str, Any]:
        return leaves(plain(restricted(self._config, self.keys(wildcards))))


@dataclass(frozen=True)
class Part:
    """What one topic of figures, or one section of the report, depends on."""

    input: dict[str, str | list[str]]
    settings: list[str] = field(default_factory=list)
    params: dict[str, Any] = field(default_factory=dict)
    title: str = ""


def inputs_by_topic(topics: Mapping[str, Part]) -> dict[str, Callable[[Any], Any]]:
    """An input function for each name that any topic uses. It gives no files for the other topics.

    `unpack` would do, but under a module's prefix `rules.NAME.input` fails on one that gives lists.
    """

    def input_named(name: str) -> Callable[[Any], Any]:
        return lambda wildcards: topics[wildcards.topic].input.get(name, [])

    return {name: input_named(name) for topic in topics.values() for name in topic.input}


def required(files: list[str], what: str) -> Callable[[Any], list[str]]:
    """An input without which the rule cannot be asked for."""

    def files_or_refusal(wildcards: Any) -> list[str]:
        if not files:
            raise NoSuchJob(f"that target needs {what}, and this analysis has none")
        return files

    return files_or_refusal
