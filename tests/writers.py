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


def pixie_bytes(hits):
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
    return b"".join(records)


def write_pixie(path, hits):
    path.write_bytes(pixie_bytes(hits))
    return path


END = 0xFFFFFFFF


def pixie_spills(hits, per_spill, modules=(2, 3, 4)):
    """Each a block per slot, which may be empty, and then the time of day."""
    spills = []
    for start in range(0, len(hits), per_spill):
        some = hits[start : start + per_spill]
        spill = b""
        for module, slot in enumerate(modules):
            records = pixie_bytes(some[some.board == slot])
            spill += _words([2 + len(records) // 4, module]) + records
        spills.append(spill + _words([4, 1000, 1_700_000_000, 0]))
    return spills


def pld_bytes(spills, title=b"a title "):
    texts = b"PIXIE LIST DATA U OF TENNESSEE  " + b"Mon Jan 01 00:00:00 2000" * 2
    header = (
        b"HEAD" + struct.pack("<IIf", 7, 1000, 1.5) + texts + _words([len(title)]) + title + _words([END])
    )
    blocks = (b"DATA" + _words([len(spill) // 4]) + spill + _words([END]) for spill in spills)
    return header + b"".join(blocks) + b"EOF " + _words([END])


def ldf_buffer(tag, body=b"", size=8192):
    return (tag + _words([size]) + body).ljust(4 * 8194, b"\xff")


def ldf_bytes(spills, chunk_words=8187):
    """A chunk that does not fit in what is left of a buffer opens the next."""
    bodies = [b""]
    for spill in spills:
        payloads = [spill[at : at + 4 * chunk_words] for at in range(0, len(spill), 4 * chunk_words)]
        for index, payload in enumerate([*payloads, _words([2, 9999])]):
            chunk = _words([12 + len(payload), len(payloads) + 1, index]) + payload + _words([END])
            if len(bodies[-1]) + len(chunk) > 4 * 8192:
                bodies.append(b"")
            bodies[-1] += chunk
    opening = ldf_buffer(b"DIR ", _words([8194, 0, 0, 1, 7, 2]).ljust(4 * 8192, b"\0"))
    opening += ldf_buffer(b"HEAD", b"HHIRF   L003    LIST DATA       ".ljust(248), size=64)
    return opening + b"".join(ldf_buffer(b"DATA", body) for body in bodies) + 2 * ldf_buffer(b"EOF ")


def write_pld(path, hits, per_spill=5):
    path.write_bytes(pld_bytes(pixie_spills(hits, per_spill)))
    return path


def write_ldf(path, hits, per_spill=5, chunk_words=8187):
    path.write_bytes(ldf_bytes(pixie_spills(hits, per_spill), chunk_words))
    return path


def write_wavedump2(path, hits, channels=None, period_ns=8):
    """With a number of `channels`, that many hits make an event. Times are rounded down to 8 ns."""
    events = []
    for number, row in enumerate(range(0, len(hits), channels or 1)):
        header = struct.pack("<IQIQ", number, hits.timestamp_ns[row] // 8, hits.lengths[row], period_ns)
        count = struct.pack("<i", channels) if channels else b""
        events.append(header + count + _trace_bytes(hits[row : row + (channels or 1)].samples, "<f4"))
    path.write_bytes(b"".join(events))
    return path


def v1730_event(body, mask, ticks=0, board=0, counter=0):
    size = 4 + len(body) // 4
    second = board << 27 | (ticks >> 32) << 8 | mask & 0xFF
    return _words([0xA << 28 | size, second, (mask >> 8) << 24 | counter, ticks & 0xFFFFFFFF]) + body


def _zle_block(trace):
    """Pairs of samples that equal the first sample are left out."""
    baseline = int(trace[0]) if len(trace) else 0
    words = []
    pairs = np.asarray(trace).reshape(-1, 2).tolist()
    for quiet, run in groupby(pairs, lambda pair: pair == [baseline, baseline]):
        run = list(run)
        words += [8 << 28 | len(run)] if quiet else [early | late << 16 for early, late in run]
    return _words([baseline << 16 | len(words) + 1, *words])


def psd_block(hits, extras_option=0, dual=False):
    """One pair's block, from a list of (channel, ticks, trace, charge word). None leaves out the extras."""
    length = len(hits[0][2])
    body = b""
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
    events = []
    lengths = hits.lengths
    groups = _coincident_rows(hits, lambda row: (hits.board[row], hits.timestamp_ns[row], lengths[row]))
    if firmware == "psd":
        groups = [[row] for row in range(len(hits))]
    for counter, rows in enumerate(groups):
        first = rows[0]
        channels = [int(hits.channel[row]) for row in rows]
        time_ns = int(hits.timestamp_ns[first])
        board = int(hits.board[first])
        if firmware == "psd":
            hit = channels[0], time_ns // 2, hits.waveform(first), int(hits.energy[first]) << 16
            events.append(v1730_event(psd_block([hit]), 1 << channels[0] // 2, 0, board, counter))
        else:
            encode = _zle_block if firmware == "zle" else _trace_bytes
            body = b"".join(encode(hits.waveform(row)) for row in rows)
            mask = sum(1 << channel for channel in channels)
            events.append(v1730_event(body, mask, time_ns // 8, board, counter))
    path.write_bytes(b"".join(events))
    return path


def write_wavedump(path, hits, text=False, headers=True, dtype="<u2"):
    """One channel's hits. Times are rounded down to 8 ns and wrap at 31 bits."""
    records = []
    for row in range(len(hits)):
        trace = hits.waveform(row)
        board = int(hits.board[row])
        channel = int(hits.channel[row])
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
        records.append(header + body if headers else body)
    path.write_bytes(b"".join(records))
    return path


def _picoseconds(hits, row):
    return 1000 * int(hits.timestamp_ns[row]) + round(1000 * float(hits.fine_ns[row]))


def _flags(hits, row):
    further_flags = int(hits.extra["flags"][row]) if "flags" in hits.extra else 0
    return 0x4000 | int(hits.pileup[row]) << 15 | further_flags


def write_compass(path, hits, bits=0xD, version=2, opening_word=True, flags_code="I"):
    """Binary. The short gate is half the energy, and the calibrated energy a quarter."""
    records = [struct.pack("<H", 0xCAE0 | bits)] if version == 2 and opening_word else []
    for row in range(len(hits)):
        energy = int(hits.energy[row])
        trace = hits.waveform(row)
        records += [
            struct.pack("<HHQ", hits.board[row], hits.channel[row], _picoseconds(hits, row)),
            struct.pack("<H", energy) if bits & 1 else b"",
            struct.pack("<d", energy / 4) if bits & 2 else b"",
            struct.pack("<H", energy // 2) if bits & 4 else b"",
            struct.pack("<" + flags_code, _flags(hits, row)),
        ]
        if bits & 8:
            probe_code = b"\x01" if version == 2 else b""
            records += [probe_code, struct.pack("<I", len(trace)), _trace_bytes(trace)]
    path.write_bytes(b"".join(records))
    return path


def write_compass_csv(path, hits, names=True):
    has_traces = len(hits.samples) > 0
    heading = "BOARD;CHANNEL;TIMETAG;ENERGY;ENERGYSHORT;FLAGS"
    if has_traces:
        heading += ";PROBE_CODE;SAMPLES"
    lines = [heading] if names else []
    for row in range(len(hits)):
        fields = [hits.board[row], hits.channel[row], _picoseconds(hits, row), hits.energy[row]]
        fields += [hits.energy[row] // 2, hex(_flags(hits, row))]
        if has_traces:
            fields += [1, *hits.waveform(row)]
        lines.append(";".join(map(str, fields)))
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
