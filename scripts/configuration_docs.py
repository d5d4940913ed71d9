"""Write the tables of docs/configuration.md from the settings model. A test fails when they differ."""

import json
import re
from pathlib import Path
from typing import Literal, get_args, get_origin

from pydantic import BaseModel
from pydantic.fields import FieldInfo

from naipsd.settings.config import Config
from naipsd.settings.problems import sections
from naipsd.settings.views import plain

PAGE = Path(__file__).resolve().parents[1] / "docs" / "configuration.md"
MARK = "<!-- Below this line, scripts/configuration_docs.py writes the page. -->"


def _row(name: str, field: FieldInfo, section_default: BaseModel | None) -> str:
    if field.is_required():
        default = "required"
    else:
        value = (
            getattr(section_default, name)
            if section_default
            else field.get_default(call_default_factory=True)
        )
        default = "" if value is None else f"`{json.dumps(plain(value)).replace(chr(34), '')}`"
    kinds = (field.annotation, *get_args(field.annotation))
    choices = [f"`{choice}`" for kind in kinds if get_origin(kind) is Literal for choice in get_args(kind)]
    meaning = (field.description or "").replace("|", r"\|") + (
        f" One of {', '.join(choices)}." if choices else ""
    )
    return f"| `{name}` | {default} | {meaning} |"


def page() -> str:
    models = dict(sections(Config))
    parts = [PAGE.read_text(encoding="utf-8").partition(MARK)[0] + MARK]
    for key, model in models.items():
        holder = models.get(key[:-1]) if key else None
        default = holder.model_fields[key[-1]].default if holder else None
        rows = [
            _row(name, field, default if isinstance(default, BaseModel) else None)
            for name, field in model.model_fields.items()
            if not {(*key, name), (*key, name, "NAME")} & models.keys()
        ]
        parts += [f"### {'.'.join(key) or 'Top level'}", re.sub(r"\s+", " ", model.__doc__ or "").strip()]
        if rows:
            parts.append("\n".join(["| Key | Default | Meaning |", "|---|---|---|", *rows]))
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
