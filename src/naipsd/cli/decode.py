"""`naipsd decode`: one run's raw files to a hit file."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from naipsd.cli.progress import progress_bar
from naipsd.cli.read_options import refuse_overwriting, total_bytes, with_read_options
from naipsd.core.errors import InputError
from naipsd.settings.reading import ReadOptions


def _refuse_replacing_other_data(output: Path) -> None:
    """Keep any file but an earlier hit file. After `-o run-*.bin`, the output is the first raw file."""
    from naipsd.storage.hitfile import is_hit_file

    if not output.exists():
        return
    may_replace = output.is_file() and (output.stat().st_size == 0 or is_hit_file(output))
    if not may_replace:
        raise InputError(f"{output}: exists and is not a hit file, so it is kept; remove it or name another")


@with_read_options
def decode(
    files: Annotated[list[Path], typer.Argument(metavar="FILE", help="One run's files, in any order.")],
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="HITS.root", help="The hit file to write.")
    ],
    options: ReadOptions,
    compression: Annotated[
        Literal["zstd", "lz4"], typer.Option(help="zstd is smaller and lz4 is faster.")
    ] = "zstd",
    threads: Annotated[
        int, typer.Option(min=1, metavar="N", help="Cores to use. The hit file is the same for any number.")
    ] = 1,
) -> None:
    """Decode one run's raw files to a ROOT file with the tree `hits`.

    Example: naipsd decode run-*.bin -o hits.root

    From a ROOT tree: naipsd decode events.root -o hits.root --waveform CH0 --waveform CH1 --timestamp Time
    """
    from naipsd.core.heap import collect_less_often

    collect_less_often()
    from naipsd.formats.files import check_files
    from naipsd.formats.registry import read_hits, settle_options
    from naipsd.storage.hitfile import write_hits
    from naipsd.storage.provenance import Provenance

    refuse_overwriting(output, files)
    _refuse_replacing_other_data(output)
    inputs = check_files(files).filled
    settled = settle_options(inputs, options)
    settings = {"digitiser": settled.model_dump(mode="json")}
    provenance = Provenance(settings, [str(path.resolve()) for path in inputs])
    try:
        with progress_bar("Decoding", total_bytes(files)) as advance:
            chunks = read_hits(files, options, progress=advance)
            summary = write_hits(output, chunks, provenance, compression, threads)
    except OSError as error:
        raise InputError(f"{output}: cannot be written ({error.strerror})") from None
    message = f"{summary.hits} hits on {len(summary.counts)} channel(s), decoded from {settled.format}"
    if summary.markers:
        message += f"; {summary.markers} fake event(s) left out"
    typer.echo(f"{output}: {message}")
