"""How raw files are to be read: what their bytes do not say."""

from typing import Literal

from pydantic import Field

from naipsd.settings.base import Settings

Format = Literal["pixie16", "v1730-raw", "v1730-psd", "v1730-zle", "wavedump", "compass", "root"]


class ReadOptions(Settings):
    """The `digitiser` settings that decoding depends on."""

    format: Format | None = Field(None, description="File format; detected from the bytes if not given.")
    sample_ns: float = Field(2.0, gt=0, description="Sampling period. For Pixie-16: 2, 4 or 10.")
    firmware: int = Field(34688, description="Pixie-16 firmware revision.")
    tree: str | None = Field(None, description="ROOT: the tree's name.")
    waveforms: list[str] = Field(
        [], description="ROOT: waveform branches; the first is channel 0 of board 0."
    )
    timestamp: str | None = Field(None, description="ROOT: the branch with each entry's time in ns.")
