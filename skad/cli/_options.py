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
from skad.core._errors import InputError

if TYPE_CHECKING:
    from skad.core._recording import Recording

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
        str | None, option("--subject", "NAME", "A single file's subject. [default: its name]")
    ] = None
    channels: Annotated[
        list[str] | None,
        option("--channel", "KIND=TITLE", "Which channel is what, as in ecg=II. May repeat."),
    ] = None
    units: Annotated[
        list[str] | None,
        option("--unit", "KIND=UNIT", "A unit that the file lacks, as in ecg=mV. May repeat."),
    ] = None
    fs: Annotated[
        float | None, option("--fs", "HZ", "Sampling rate of a table without a time column.")
    ] = None

    def load(self, source: Path, batch: Batch | None = None) -> "list[Recording]":
        """Read a file or a study. With a batch, a study's bad files are reported and left out."""
        from skad.io import read

        with task(f"Reading {source.name}"):
            return [read(source, **self._keywords())]

    def _keywords(self) -> dict[str, Any]:
        given = dataclasses.asdict(self) | {
            "channels": _pairs(self.channels, "--channel", "ecg=II"),
            "units": _pairs(self.units, "--unit", "ecg=mV"),
        }
        return {name: value for name, value in given.items() if value is not None}


def _pairs(texts: list[str] | None, flag: str, example: str) -> dict[str, str] | None:
    pairs: dict[str, str] = {}
    for text in texts or []:
        kind, _, value = (part.strip() for part in text.partition("="))
        if not kind or not value:
            raise InputError(f"{flag} {text!r} is not a pair. Write it like {flag} {example}.")
        if pairs.setdefault(kind, value) != value:
            raise InputError(f"{flag} gives {kind} as both {pairs[kind]!r} and {value!r}. Keep one.")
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
