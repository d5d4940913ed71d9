"""Which files belong to one run, judged by their names and formats."""

import re
from pathlib import Path

from naipsd.formats.order import natural_order

_MODULE_OR_CHANNEL = re.compile(r"((?<![a-z])(?:m|mod|module|board_?|wave_?|ch))[0-9]+", re.IGNORECASE)
_X742_TRIGGER = re.compile(r"(?<![a-z])TR_[01]_[0-3]", re.IGNORECASE)
_FINAL_NUMBER = re.compile(r"([-_.]|part)[0-9]+$")
# These leave the first part unnumbered, so a number at the end of its name is that of the run.
_FIRST_PART_UNNUMBERED = ("compass", "root")


def _masked_name(path: Path, mask_final_number: bool) -> str:
    """The path without its suffix, and with # for the number of a module or channel."""
    stem = _MODULE_OR_CHANNEL.sub(r"\1#", path.stem)
    stem = _X742_TRIGGER.sub("wave_#", stem)
    if mask_final_number:
        stem = _FINAL_NUMBER.sub(r"\1#", stem)
    return str(path.parent / stem)


def _joins_run(path: Path, first: Path, formats: dict[Path, str | None], join_parts: bool) -> bool:
    """Whether `path` is of the run that begins with `first`."""
    run_format = formats[first]
    if run_format is None or formats[path] not in (run_format, None) or path.suffix != first.suffix:
        return False

    may_be_rest_of_record = formats[path] is None
    final_number_is_part = may_be_rest_of_record or (join_parts and run_format not in _FIRST_PART_UNNUMBERED)
    if _masked_name(path, final_number_is_part) == _masked_name(first, final_number_is_part):
        return True

    later_part = re.escape(_masked_name(first, mask_final_number=False)) + "_[0-9]+"
    return join_parts and re.fullmatch(later_part, _masked_name(path, mask_final_number=False)) is not None


def group_into_runs(formats: dict[Path, str | None], join_parts: bool = True) -> list[list[Path]]:
    """The files of each run. `formats` has None for a file that shows no format."""
    runs: list[list[Path]] = []
    for path in natural_order(formats):
        for run in reversed(runs):
            if _joins_run(path, run[0], formats, join_parts):
                run.append(path)
                break
        else:
            runs.append([path])
    return runs
