"""Empatica E4 sessions: a zip archive, its folder, or one of its files."""

import re
import zipfile
from pathlib import Path, PurePosixPath

import numpy as np
import pandas as pd

from skad.core._errors import InputError, warn
from skad.io._clock import is_moment, to_times
from skad.io._files import check_size, damaged, parsing, read_bytes
from skad.io._layout import split
from skad.io._options import ReadOptions
from skad.io._source import Channel, Event, Source
from skad.io._table import Table, head_lines, parse_rows
from skad.io._text import as_utf8

_WHAT = "E4 session"
_STREAMS = {  # kind and unit
    "bvp.csv": ("ppg", None),
    "eda.csv": ("eda", "uS"),
    "temp.csv": ("temp", "degC"),
    "hr.csv": ("hr", "bpm"),
    "ibi.csv": ("ibi", "s"),
    "acc.csv": ("", "g"),
}
_MEMBERS = {*_STREAMS, "tags.csv"}


def is_stream(path: Path, text: bytes) -> bool:
    """One file of a session: the Unix time of its start, then its rate or the word IBI."""
    begins = re.match(rb"\s*1\d{9}(\.0*)?(, ?IBI|(, ?[\d.]+)*\s+\d\d?(\.0*)?[,\s])", text)
    return begins is not None and path.name.lower() in _STREAMS


def files(folder: Path) -> list[Path]:
    found = sorted(path for path in folder.iterdir() if path.name.lower() in _MEMBERS)
    if not found:
        raise InputError(
            "It is a folder, and not that of an Empatica E4 session. Name a file in it, or list "
            "its files in a study table."
        )
    return found


def read_e4(path: Path, options: ReadOptions) -> Source:
    members = _members(path)
    channels: list[Channel] = []
    for name in _STREAMS:
        try:
            text = as_utf8(path, members.get(name, b""), options.encoding)
            channels += _stream(path, name, text, options)
        except InputError as error:
            raise InputError(f"In {name[:-4].upper()}.csv: {error}") from None
    zero = min((channel.start for channel in channels), default=0.0)
    for channel in channels:
        channel.start -= zero
        if channel.times is not None:
            channel.times, channel.start = channel.times + channel.start, 0.0
    events: list[Event] = []
    try:
        lines = as_utf8(path, members.get("tags.csv", b""), None).decode().splitlines()
        times = [_unix_s(line.strip(), options) - zero for line in lines if line.strip()]
        events = [(time, time, "tag") for time in times]
    except InputError:
        warn(f"{path}: Its tags.csv is damaged, and was left out.")
    return Source(
        "Empatica E4", channels, pd.Timestamp(round(zero * 1e6), unit="us", tz="UTC"), events
    )


def _members(path: Path) -> dict[str, bytes]:
    if path.is_dir() or not zipfile.is_zipfile(path):
        paths = files(path) if path.is_dir() else [path]
        return {each.name.lower(): read_bytes(each) for each in paths}
    with parsing("zip archive"), zipfile.ZipFile(path) as archive:
        found = [
            (name, member)
            for member in archive.infolist()
            if (name := PurePosixPath(member.filename.replace("\\", "/")).name.lower()) in _MEMBERS
        ]
        if not found or len(dict(found)) < len(found):
            raise InputError(
                "This zip archive is not one Empatica E4 session. Unpack it and name a file in it."
            )
        check_size(sum(member.file_size for _, member in found), path.stat().st_size)
        return {name: archive.read(member) for name, member in found}


def _unix_s(cell: str, options: ReadOptions) -> float:
    """Later exports spell the time out, in UTC."""
    if is_moment(cell):
        seconds, clock = to_times(pd.Series([cell], index=[1]), options)
        cell = str(clock.timestamp() + seconds[0]) if clock is not None else cell
    if not re.fullmatch(r"[1-3]\d{9}([.,]\d*)?", cell):
        raise damaged(_WHAT, f"{cell[:30]!r} is not a time")
    return float(cell.replace(",", "."))


def _stream(path: Path, name: str, text: bytes, options: ReadOptions) -> list[Channel]:
    kind, unit = _STREAMS[name]
    lines = head_lines(text)
    skip = 1 if kind == "ibi" else 2
    if not any(line.strip() for line in lines[skip:]):
        return []  # the device leaves a file empty when it has nothing
    delimiter = ";" if ";" in lines[0] else "\t" if "\t" in lines[0] else ","
    first, second = ((split(line, delimiter) or [""])[0] for line in lines[:2])
    start, title = _unix_s(first, options), name[:-4].upper()
    width = {"ibi": 2, "": 3}.get(kind, 1)
    cells = parse_rows(path, text, skip, width, delimiter, ".")
    if cells.shape[1] != width:
        raise damaged(_WHAT, f"it has {cells.shape[1]} columns instead of {width}")
    table = Table(cells, [title] * width, decimal=".", delimiter=delimiter)
    columns = [table.strict_numbers(i) for i in range(width)]
    if kind == "ibi":
        if not np.all(np.diff(columns[0], prepend=0) >= 0):
            raise damaged(_WHAT, "its times are missing or out of order")
        return [Channel(title, columns[1], unit, None, start, columns[0], kind)]
    fs = float(second) if re.fullmatch(r"\d{1,4}(\.\d*)?", second) else 0
    if not fs:
        raise damaged(_WHAT, f"{second[:30]!r} is not a rate")
    if kind:
        return [Channel(title, columns[0], unit, fs, start, kind=kind)]
    return [
        Channel(f"acc_{axis}", counts / 64, unit, fs, start, kind="")
        for axis, counts in zip("xyz", columns, strict=True)
    ]
