"""Readers of digitiser files, grouped by maker. Each yields the same chunks of hits.

`registry` is the way in: it detects the format, and hands a `request.Request` to that format's reader.
The readers are built from `stream` (bytes across files), `framing` (binary records), `text` (text records)
and `clock` (time counters). `timeline` then checks that all hits are of one acquisition.
"""
