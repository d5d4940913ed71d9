"""Hits written in each input format: plainly, a field at a time, and sharing no code with the readers."""

import struct
from itertools import groupby

import awkward as ak
import numpy as np
import uproot

from naipsd.core.hits import Hits


def make_hits(traces, **columns):
    """Hits from a list of traces and any columns."""
    offsets = np.cumsum([0, *map(len, traces)])
    samples = np.concatenate([np.zeros(0, np.uint16), *(trace for trace in traces if len(trace))])
    return Hits.from_columns(offsets, samples, **columns)


def _words(values):
    return np.array(values, "<u4").tobytes()


def _trace_bytes(trace, dtype="<u2"):
    return np.asarray(trace).astype(dtype).tobytes()


def pixie_record(channel=0, slot=2, crate=0, ticks=0, cfd=0, energy=0, trace=(), blocks=(), pileup=0):
    """One record of firmware 34688. `cfd` is the top half of word 2, and `blocks` the optional words."""
    header = 4 + len(blocks)
    first = channel | slot << 4 | crate << 8 | header << 12 | (header + len(trace) // 2) << 17 | pileup << 31
    fixed = [first, ticks & 0xFFFFFFFF, ticks >> 32 | cfd << 16, energy | len(trace) << 16]
    return _words([*fixed, *blocks]) + _trace_bytes(trace)


def write_pixie(path, hits):
    """500 MSPS, with times rounded down to 10 ns and no CFD offset."""
    records = [
        pixie_record(
            channel=int(hits.channel[row]),
            slot=int(hits.board[row]),
            ticks=int(hits.timestamp_ns[row]) // 10,
            cfd=1 << 13,
            energy=int(hits.energy[row]),
            trace=hits.waveform(row),
        )
        for row in range(len(hits))
    ]
    path.write_bytes(b"".join(records))
    return path


def v1730_event(body, mask, ticks=0, board=0, counter=0):
    size = 4 + len(body) // 4
    second = board << 27 | (ticks >> 32) << 8 | mask & 0xFF
    return _words([0xA << 28 | size, second, (mask >> 8) << 24 | counter, ticks & 0xFFFFFFFF]) + body


def _zle_block(trace):
    """Pairs of samples that equal the first sample are left out."""
    baseline, words = int(trace[0]) if len(trace) else 0, []
    pairs = np.asarray(trace).reshape(-1, 2).tolist()
    for quiet, run in groupby(pairs, lambda pair: pair == [baseline, baseline]):
        run = list(run)
        words += [8 << 28 | len(run)] if quiet else [early | late << 16 for early, late in run]
    return _words([baseline << 16 | len(words) + 1, *words])


def psd_block(hits, extras_option=0, dual=False):
    """One pair's block, from a list of (channel, ticks, trace, charge word). None leaves out the extras."""
    length, body = len(hits[0][2]), b""
    for channel, ticks, trace, charges in hits:
        extras = [] if extras_option is None else [(ticks >> 31) << 16 | 0x200]
        body += _words([(channel & 1) << 31 | ticks & 0x7FFFFFFF]) + _trace_bytes(trace)
        body += _words([*extras, charges])
    form = dual << 31 | 0b11 << 29 | (extras_option is not None) << 28 | (length > 0) << 27
    return _words([1 << 31 | 2 + len(body) // 4, form | (extras_option or 0) << 24 | length // 8]) + body


def _coincident_rows(hits, key):
    """Neighbouring hits with one key, as long as their channels rise."""
    groups = []
    for row in range(len(hits)):
        if groups and key(groups[-1][-1]) == key(row) and hits.channel[groups[-1][-1]] < hits.channel[row]:
            groups[-1].append(row)
        else:
            groups.append([row])
    return groups


def write_v1730(path, hits, firmware="raw"):
    """Times are rounded down to 8 ns, or 2 ns for psd, whose trace lengths must be multiples of 8."""
    events, lengths = [], hits.lengths
    groups = _coincident_rows(hits, lambda row: (hits.board[row], hits.timestamp_ns[row], lengths[row]))
    for counter, rows in enumerate([[row] for row in range(len(hits))] if firmware == "psd" else groups):
        first, channels = rows[0], [int(hits.channel[row]) for row in rows]
        time_ns, board = int(hits.timestamp_ns[first]), int(hits.board[first])
        if firmware == "psd":
            hit = channels[0], time_ns // 2, hits.waveform(first), int(hits.energy[first]) << 16
            events.append(v1730_event(psd_block([hit]), 1 << channels[0] // 2, 0, board, counter))
        else:
            body = b"".join(
                (_zle_block if firmware == "zle" else _trace_bytes)(hits.waveform(r)) for r in rows
            )
            events.append(v1730_event(body, sum(1 << c for c in channels), time_ns // 8, board, counter))
    path.write_bytes(b"".join(events))
    return path


def write_wavedump(path, hits, text=False, headers=True, dtype="<u2"):
    """One channel's hits. Times are rounded down to 8 ns and wrap at 31 bits."""
    records = []
    for row in range(len(hits)):
        trace, board, channel = hits.waveform(row), int(hits.board[row]), int(hits.channel[row])
        tag = int(hits.timestamp_ns[row]) // 8 % 2**31
        if text:
            header = (
                f"Record Length: {len(trace)}\nBoardID: {board:2d}\nChannel: {channel}\nEvent Number: {row}\n"
                f"Pattern: 0x0000\nTrigger Time Stamp: {tag}\nDC offset (DAC): 0x3333\n"
            ).encode()
            body = "".join(f"{x:f}\n" if isinstance(x, float) else f"{x}\n" for x in trace.tolist()).encode()
        else:
            body = _trace_bytes(trace, dtype)
            header = _words([24 + len(body), board, 0, channel, row, tag])
        records.append(header * headers + body)
    path.write_bytes(b"".join(records))
    return path


def _picoseconds(hits, row):
    return 1000 * int(hits.timestamp_ns[row]) + round(1000 * float(hits.fine_ns[row]))


def write_compass(path, hits, bits=0xD, version=2, opening_word=True, flags_code="I"):
    """Binary. The short gate is half the energy, and the calibrated energy a quarter."""
    records = [struct.pack("<H", 0xCAE0 | bits)] if version == 2 and opening_word else []
    for row in range(len(hits)):
        energy, trace = int(hits.energy[row]), hits.waveform(row)
        records += [
            struct.pack("<HHQ", hits.board[row], hits.channel[row], _picoseconds(hits, row)),
            struct.pack("<H", energy) if bits & 1 else b"",
            struct.pack("<d", energy / 4) if bits & 2 else b"",
            struct.pack("<H", energy // 2) if bits & 4 else b"",
            struct.pack("<" + flags_code, 0x4000 | int(hits.pileup[row]) << 15),
            b"\x01" * (version == 2) + struct.pack("<I", len(trace)) + _trace_bytes(trace)
            if bits & 8
            else b"",
        ]
    path.write_bytes(b"".join(records))
    return path


def write_compass_csv(path, hits, names=True):
    traced = len(hits.samples) > 0
    lines = ["BOARD;CHANNEL;TIMETAG;ENERGY;ENERGYSHORT;FLAGS" + ";PROBE_CODE;SAMPLES" * traced] * names
    for row in range(len(hits)):
        fields = [hits.board[row], hits.channel[row], _picoseconds(hits, row), hits.energy[row]]
        fields += [hits.energy[row] // 2, hex(0x4000 | int(hits.pileup[row]) << 15)]
        lines.append(";".join(map(str, fields + [1, *hits.waveform(row)] * traced)))
    path.write_text("".join(line + "\n" for line in lines))
    return path


def write_root_tree(path, hits, dtype="int32", fixed=False, basket_entries=1000):
    """Tree `Events`: an entry per time, `Timestamp`, and `CH0`, `CH1`... empty where a channel has no hit."""
    groups = _coincident_rows(hits, lambda row: hits.timestamp_ns[row])
    entries = [{int(hits.channel[row]): hits.waveform(row) for row in rows} for rows in groups]
    columns = {"Timestamp": hits.timestamp_ns[[rows[0] for rows in groups]]}
    types = {"Timestamp": np.int64}
    for channel in range(int(hits.channel.max()) + 1):
        traces = [entry.get(channel, hits.samples[:0]).astype(dtype) for entry in entries]
        jagged = ak.unflatten(np.concatenate(traces), list(map(len, traces)))
        columns[f"CH{channel}"] = np.array(traces) if fixed else jagged
        types[f"CH{channel}"] = np.dtype((dtype, len(traces[0]))) if fixed else f"var * {dtype}"
    with uproot.recreate(path) as file:
        tree = file.mktree("Events", types)
        for start in range(0, len(entries), basket_entries):
            tree.extend({name: column[start : start + basket_entries] for name, column in columns.items()})
    return path
