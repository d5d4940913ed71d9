"""Cuts as YAML that can be copied into the configuration."""

import json
import re
from typing import Any


def _as_key(name: str) -> str:
    """Quote a name, unless no YAML reader could take it for a number or a truth value."""
    if re.fullmatch(r"[A-Za-z]+\d+", name):
        return name
    return json.dumps(name)


def as_configuration(summaries: list[dict[str, Any]]) -> str:
    """Return the section `cuts`, from the pairs' summaries as the cut jobs store them."""
    first = summaries[0]
    lines = [
        f"# Cuts used on {first['data']} data (format version {first['format_version']})",
        "cuts:",
        "  taggers:",
    ]
    for summary in summaries:
        name = _as_key(summary["pair"])
        if not summary["cuts"]:
            lines.append(f"    # {name} has no tagger cuts")
            continue
        lines.append(f"    {name}:")
        for key, value in summary["cuts"].items():
            origin = "found" if key in summary["found"] else "given"
            lines.append(f"      {key}: {json.dumps(value)}  # {origin}")
    return "\n".join(lines) + "\n"
