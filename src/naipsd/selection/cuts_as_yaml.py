"""Cuts written so that they paste into the configuration."""

import json
import re
from typing import Any


def as_configuration(summaries: list[dict[str, Any]]) -> str:
    """From the pairs' summaries, as the cut jobs store them."""
    lines = []
    for summary in summaries:
        # In quotes, unless no YAML reader could take it for a number or a truth value.
        name = (
            summary["pair"] if re.fullmatch(r"[A-Za-z]+\d+", summary["pair"]) else json.dumps(summary["pair"])
        )
        if summary["cuts"]:
            lines.append(f"    {name}:")
            lines += [
                f"      {key}: {json.dumps(value)}  # {'found' if key in summary['found'] else 'given'}"
                for key, value in summary["cuts"].items()
            ]
        else:
            lines.append(f"    # {name} has no tagger cuts")
    first = summaries[0]
    heading = f"# Cuts used on {first['data']} data (format version {first['format_version']})"
    return "\n".join([heading, "cuts:", "  taggers:", *lines, ""])
