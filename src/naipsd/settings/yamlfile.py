"""YAML read as text: `010` stays a name and `1e-3` is left for the settings model to make a number."""

from pathlib import Path
from typing import Any

import yaml

from naipsd.core.errors import InputError
from naipsd.core.limits import MAX_NESTING
from naipsd.core.textfiles import read_text
from naipsd.settings.problems import Key

_MAX_VALUES = 100_000  # aliases can multiply a small file without bound
_BLANKS = {"", "~", "null", "Null", "NULL"}


class YamlFile:
    """The file's `values`, the `lines` of its keys, and the `problems` that did not stop the reading."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.lines: dict[Key, int] = {}
        self.problems: list[str] = []
        self._values_read = 0
        # YAML forbids a tab even at the end of a line, where nobody can see it.
        text = "\n".join(line.rstrip() for line in read_text(path).split("\n"))
        try:
            self._check_nesting(text)
            root = yaml.compose(text, Loader=yaml.BaseLoader)
        except yaml.MarkedYAMLError as error:
            mark = error.problem_mark or error.context_mark
            line = mark.line + 1 if mark else 1
            cause = "indent with spaces, not tabs" if "'\\t'" in str(error.problem) else error.problem
            raise InputError(f"{path}, line {line}: not valid YAML: {cause}") from None
        except yaml.YAMLError as error:
            raise InputError(f"{path}: not valid YAML: {str(error).splitlines()[0]}") from None
        if not isinstance(root, yaml.MappingNode):
            raise InputError(f"{path}: should hold 'key: value' lines; `naipsd init` writes an example")
        self.values: dict[str, Any] = self._convert(root, (), 0)

    def _too_deep(self) -> InputError:
        return InputError(f"{self.path}: is nested more than the limit of {MAX_NESTING} levels deep")

    def _check_nesting(self, text: str) -> None:
        """Refuse deep nesting before the composer, which is recursive, overflows the stack on it."""
        depth = 0
        for event in yaml.parse(text, Loader=yaml.BaseLoader):
            if isinstance(event, yaml.CollectionStartEvent):
                depth += 1
            elif isinstance(event, yaml.CollectionEndEvent):
                depth -= 1
            if depth > MAX_NESTING:
                raise self._too_deep()

    def _convert(self, node: yaml.Node, key: Key, depth: int) -> Any:
        self._values_read += 1
        if self._values_read > _MAX_VALUES:
            raise InputError(f"{self.path}: has more than the limit of {_MAX_VALUES} values")
        if depth > MAX_NESTING:
            raise self._too_deep()
        if isinstance(node, yaml.ScalarNode):
            is_quoted = node.style is not None
            return node.value if is_quoted or node.value not in _BLANKS else None
        if isinstance(node, yaml.SequenceNode):
            return [
                self._convert(item, (*key, str(index)), depth + 1) for index, item in enumerate(node.value)
            ]
        return self._convert_mapping(node, key, depth)

    def _convert_mapping(self, node: yaml.Node, key: Key, depth: int) -> dict[str, Any]:
        inherited: dict[str, Any] = {}  # through YAML's merge key, <<
        stated: dict[str, Any] = {}
        for name_node, value_node in node.value:
            name = str(name_node.value).strip()
            line = name_node.start_mark.line + 1
            if name == "<<" and isinstance(value_node, yaml.MappingNode):
                inherited |= self._convert(value_node, key, depth + 1)
                continue
            if name in stated:
                first = self.lines[(*key, name)]
                self.problems.append(
                    f"{self.path}, line {line}: {'.'.join((*key, name))}: was already set on line {first}"
                )
            self.lines[(*key, name)] = line
            stated[name] = self._convert(value_node, (*key, name), depth + 1)
        return inherited | stated
