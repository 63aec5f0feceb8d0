"""Arguments and options that commands share, each defined once."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from skad.cli._console import Batch, task

if TYPE_CHECKING:
    from skad.core._recording import Recording
    from skad.io._options import ReadOptions

Source = Annotated[
    Path, typer.Argument(metavar="FILE_OR_STUDY", help="A recording, or a study table of many.")
]
OutFolder = Annotated[Path, typer.Option("--out", metavar="DIR", help="Folder for the results.")]


def option(flag: str, metavar: str, text: str, **settings: Any) -> Any:
    return typer.Option(flag, metavar=metavar, help=text, **settings)


@dataclasses.dataclass(frozen=True)
class Reading:
    """How to read recordings."""

    species: Annotated[str | None, option("--species", "NAME", "human, rat or mouse.")] = None
    subject: Annotated[
        str | None, option("--subject", "NAME", "Name a file's subject, or pick one of several.")
    ] = None
    channels: Annotated[
        list[str] | None,
        option("--channel", "KIND=NAME", "Which channel is what, as in ecg=II. May repeat."),
    ] = None
    units: Annotated[
        list[str] | None,
        option("--unit", "KIND=UNIT", "A channel's unit, as in ecg=mV. May repeat."),
    ] = None
    fs: Annotated[
        float | None, option("--fs", "HZ", "Sampling rate of a table without a time column.")
    ] = None
    time: Annotated[str | None, option("--time", "COLUMN", "A table's time column.")] = None
    time_unit: Annotated[
        str | None, option("--time-unit", "UNIT", "Unit of that column, such as s or ms.")
    ] = None
    date_order: Annotated[
        str | None, option("--date-order", "ORDER", "How to read 03/04/2025: dmy or mdy.")
    ] = None
    decimal: Annotated[
        str | None, option("--decimal", "MARK", "The decimal mark: a point or a comma.")
    ] = None
    encoding: Annotated[
        str | None, option("--encoding", "NAME", "A text file's encoding, such as cp1252.")
    ] = None
    sheet: Annotated[str | None, option("--sheet", "NAME", "The sheet of a workbook.")] = None
    timezone: Annotated[
        str | None, option("--timezone", "ZONE", "Zone of clock times, such as Europe/Paris.")
    ] = None

    @property
    def options(self) -> "ReadOptions":
        """The same, checked, as the readers take them."""
        from skad.io._options import ReadOptions

        pairs = {
            "channels": _pairs(self.channels, "--channel", "ecg=II"),
            "units": _pairs(self.units, "--unit", "ecg=mV"),
        }
        return ReadOptions(**dataclasses.asdict(self) | pairs)

    def load(self, source: Path, batch: Batch | None = None) -> "list[Recording]":
        """Read a file or a study. With a batch, a study's bad files are reported and left out."""
        from skad.core._errors import InputError
        from skad.io._batch import open_recordings

        with task(f"Reading {source.name}"):
            recordings, failures = open_recordings(source, self.options, keep_going=bool(batch))
        if not recordings:
            raise InputError("\n".join(failures))
        if batch:
            for failure in failures:
                batch.fail(failure)
        return recordings


def _pairs(texts: list[str] | None, flag: str, example: str) -> dict[str, str] | None:
    from skad.core._errors import InputError

    pairs: dict[str, str] = {}
    for text in texts or []:
        kind, _, value = (part.strip() for part in text.partition("="))
        if not kind or not value:
            raise InputError(f"{flag} {text!r} is not a pair. Write it like {flag} {example}.")
        if pairs.setdefault(kind, value) != value:
            raise InputError(f"{flag} gives {kind} as both {pairs[kind]} and {value}. Keep one.")
    return pairs or None


@dataclasses.dataclass(frozen=True)
class Compute:
    """Where the work runs."""

    n_jobs: Annotated[
        int | None, option("--jobs", "N", "Processes to use; -1 for every core. [default: 1]")
    ] = None
    scheduler: Annotated[
        str | None, option("--scheduler", "ADDRESS", "Run on the Dask cluster at this address.")
    ] = None
    cache: Annotated[
        Path | None, option("--cache", "DIR", "Keep signal work here, so that a run can resume.")
    ] = None

    @contextmanager
    def workers(self) -> Iterator[None]:
        """Run the block's parallel work as the options ask."""
        from skad.core._errors import InputError
        from skad.deploy import workers

        if self.n_jobs == 0:
            raise InputError("--jobs 0 would do no work. Give 1 or more, or -1 for every core.")
        with workers(self.scheduler, n_jobs=self.n_jobs, cache=self.cache):
            yield


def with_shared_options(command: Callable[..., None]) -> Callable[..., None]:
    """Present each dataclass parameter of a command to typer as that class's fields."""
    own = inspect.signature(command, eval_str=True).parameters.values()
    groups = {p.name: p.annotation for p in own if dataclasses.is_dataclass(p.annotation)}
    fields = {name: inspect.signature(group).parameters for name, group in groups.items()}

    @functools.wraps(command)
    def run(**values: Any) -> None:
        for name, group in groups.items():
            values[name] = group(**{field: values.pop(field) for field in fields[name]})
        command(**values)

    parameters = [p for p in own if p.name not in groups]
    parameters += [p for group in fields.values() for p in group.values()]
    signature = inspect.Signature([p.replace(kind=p.KEYWORD_ONLY) for p in parameters])
    run.__signature__ = signature  # type: ignore[attr-defined]
    run.__annotations__ = {p.name: p.annotation for p in parameters}
    return run
