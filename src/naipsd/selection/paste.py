"""Cuts written so that they paste into the configuration."""

import json
from typing import Any


def as_configuration(summaries: list[dict[str, Any]]) -> str:
    """From the pairs' summaries, as the cut jobs store them."""
    lines = []
    for summary in summaries:
        name = summary["pair"] if summary["pair"].lower() != "null" else json.dumps(summary["pair"])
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
