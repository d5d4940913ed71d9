"""How raw files are to be read: what their bytes do not say."""

from typing import Literal

from pydantic import Field

from naipsd.core.limits import MAX_CHANNELS, MAX_TRACE_SAMPLES
from naipsd.settings.base import Settings

Format = Literal["pixie16", "v1730-raw", "v1730-psd", "v1730-zle", "wavedump", "wavedump2", "compass", "root"]
SampleType = Literal["uint8", "uint16", "float32"]
CompassLayout = Literal[
    "v1", "v1-no-short", "v1-flags16", "v1-no-short-flags16",
    "v2-0", "v2-1", "v2-2", "v2-3", "v2-4", "v2-5", "v2-6", "v2-7",
    "v2-8", "v2-9", "v2-a", "v2-b", "v2-c", "v2-d", "v2-e", "v2-f",
]  # fmt: skip


class ReadOptions(Settings):
    """The `digitiser` settings that decoding depends on."""

    format: Format | None = Field(None, description="File format; detected from the bytes if not given.")
    sample_ns: float = Field(2.0, gt=0, le=1e6, description="Sampling period. For Pixie-16: 2, 4 or 10.")
    firmware: int = Field(34688, ge=17562, description="Pixie-16 firmware revision.")
    multi_crate: bool = Field(
        False, description="Pixie-16: number boards as 100 x crate + slot, for crates that share a slot."
    )
    tree: str | None = Field(None, description="ROOT: the tree's name; needed if the file has several.")
    waveforms: list[str] = Field(
        [], max_length=MAX_CHANNELS, description="ROOT: waveform branches; the first is channel 0 of board 0."
    )
    timestamp: str | None = Field(None, description="ROOT: the branch with each entry's time.")
    tick_ns: float | None = Field(
        None,
        ge=1e-6,
        le=1e9,
        description="Unit of the recorded time. If not given: 8 for WaveDump and V1730 RAW and ZLE, "
        "8.5 for an x742, `sample_ns` for V1730 PSD, 0.001 for CoMPASS, 1 for ROOT.",
    )
    extended_time: bool | None = Field(
        None,
        description="Whether a CAEN header's pattern field holds bits 47:32 of the time. If not given: "
        "judged from the data for V1730, false for WaveDump.",
    )
    check_clock: bool = Field(
        True,
        description="Refuse a run whose time starts again. Turn it off only for one acquisition whose hits "
        "were reordered, as by merging or sorting a tree.",
    )
    record_length: int | None = Field(
        None, ge=1, le=MAX_TRACE_SAMPLES, description="WaveDump without headers: samples per waveform."
    )
    sample_type: SampleType | None = Field(
        None,
        description="Binary WaveDump: `uint8` for x721 and x731 boards, `float32` for x742, else `uint16`. "
        "If not given, it is judged from the bytes.",
    )
    compass_layout: CompassLayout | None = Field(
        None,
        description="Binary CoMPASS without its opening word: `v1`, `v1-no-short`, either with `-flags16` "
        "added, or `v2-` and the last digit of the word, as `v2-d` for 0xCAED. If not given, one that fits.",
    )


def flag_of(key: str) -> str:
    """A setting's flag on the command line."""
    return "--waveform" if key == "waveforms" else "--" + key.replace("_", "-")


def option_name(key: str) -> str:
    """An option as a message names it: on the command line and in the configuration."""
    return f"{flag_of(key)} (digitiser.{key})"
