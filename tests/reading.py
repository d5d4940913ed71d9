"""Reading runs whole, and comparing hits, for the tests of the formats."""

import warnings

import numpy as np
from writers import make_hits

from naipsd.core.errors import DataWarning
from naipsd.core.hits import HIT_COLUMNS, Hits
from naipsd.formats.registry import CHUNK_BYTES, read_hits
from naipsd.settings.reading import ReadOptions


def read_with_warnings(paths, chunk_bytes=CHUNK_BYTES, parts=1, **options):
    paths = paths if isinstance(paths, list) else [paths]
    with warnings.catch_warnings(record=True, action="always", category=DataWarning) as caught:
        chunks = [
            chunk
            for part in range(parts)
            for chunk in read_hits(paths, ReadOptions(**options), chunk_bytes=chunk_bytes, part=(part, parts))
        ]
    return Hits.concatenate(chunks), [str(warning.message) for warning in caught]


def read(paths, warns=None, **options):
    """All the hits. There must be no warning, or just one that contains `warns`."""
    hits, messages = read_with_warnings(paths, **options)
    if warns:
        assert len(messages) == 1, messages
        assert warns in messages[0]
    else:
        assert messages == []
    return hits


def assert_same(hits, expected, columns=tuple(HIT_COLUMNS), extra=False):
    for name in (*columns, "offsets", "samples"):
        np.testing.assert_array_equal(getattr(hits, name), getattr(expected, name), err_msg=name)
    for name in {*hits.extra, *expected.extra} if extra else ():
        np.testing.assert_array_equal(hits.extra[name], expected.extra[name], err_msg=name)


def pulses(count, length=40, channels=(0,), seed=0, start_ns=4000, spacing_ns=40_000, **columns):
    """`count` triggers, each with a noisy pulse on every channel. Times are multiples of 40 ns."""
    rng = np.random.default_rng(seed)
    since = np.arange(length) - length // 4
    shape = np.where(since >= 0, np.exp(-np.abs(since) / 5), 0)
    total = count * len(channels)
    traces = 400 + rng.normal(0, 2, (total, length)) + rng.uniform(50, 3000, (total, 1)) * shape
    times_ns = np.repeat(start_ns + spacing_ns * np.arange(count), len(channels))
    columns = {"channel": np.tile(channels, count), "timestamp_ns": times_ns} | columns
    return make_hits(traces.astype(np.uint16), **columns)


def cut_into(path, cuts, pattern="part-{}.bin"):
    """The file's bytes as several files, cut at these offsets."""
    content = path.read_bytes()
    edges = [0, *cuts, None]
    pieces = [path.with_name(pattern.format(index)) for index in range(len(cuts) + 1)]
    for piece, start, stop in zip(pieces, edges, edges[1:], strict=False):
        piece.write_bytes(content[start:stop])
    return pieces
