"""The README beside the demo's configuration stays complete."""

from naipsd.core.bundled import SHARE
from naipsd.settings.config import Config


def test_it_names_every_top_level_key():
    readme = (SHARE / "config" / "README.md").read_text()
    assert [key for key in Config.model_fields if f"`{key}`" not in readme] == []
