"""The timeline's column of recordings.

joblib shares large arrays with its workers, but not those inside an array of objects: it pickles
that whole, with all samples, for each fit. This column pickles as a list, which joblib looks into.
"""

from collections.abc import Iterable, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api.extensions import ExtensionArray, ExtensionDtype, take
from pandas.api.indexers import check_array_indexer

from skad.core._recording import Recording


class RecordingDtype(ExtensionDtype):
    """The type of a :class:`RecordingColumn`."""

    name, type = "recording", Recording

    @classmethod
    def construct_array_type(cls) -> Any:
        return RecordingColumn


class RecordingColumn(ExtensionArray):
    """A recording for each row. The methods are those that pandas asks of a column."""

    dtype = RecordingDtype()

    def __init__(self, recordings: Iterable[Any]) -> None:
        is_array = isinstance(recordings, np.ndarray)
        self._rows = np.array(recordings) if is_array else np.fromiter(recordings, dtype=object)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._rows.tolist(),)

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, key: Any) -> Any:
        found = self._rows[check_array_indexer(self, key)]
        return type(self)(found) if isinstance(found, np.ndarray) else found

    def __setitem__(self, key: Any, value: Any) -> None:
        self._rows[check_array_indexer(self, key)] = np.asarray(value, dtype=object)[()]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        return np.array(self._rows, dtype=dtype, copy=copy)

    def __eq__(self, other: Any) -> Any:
        return self._rows == np.asarray(other, dtype=object)

    @property
    def nbytes(self) -> int:
        return self._rows.nbytes

    def isna(self) -> NDArray[np.bool_]:
        return pd.isna(self._rows)

    def take(self, indices: Any, *, allow_fill: bool = False, fill_value: Any = None) -> Self:
        return type(self)(take(self._rows, indices, allow_fill=allow_fill, fill_value=fill_value))

    def value_counts(self, dropna: bool = True) -> pd.Series:
        return pd.Series(self._rows).value_counts(sort=False, dropna=dropna)

    def copy(self) -> Self:
        return type(self)(self._rows)

    @classmethod
    def _from_sequence(cls, scalars: Any, *, dtype: Any = None, copy: bool = False) -> Self:
        column = cls(scalars)
        if not all(isinstance(row, Recording) for row in column._rows[~column.isna()]):
            raise TypeError("A column of recordings holds nothing else.")
        return column

    @classmethod
    def _from_factorized(cls, values: Any, original: Self) -> Self:
        return cls(values)

    @classmethod
    def _concat_same_type(cls, to_concat: Sequence[Self]) -> Self:
        return cls(np.concatenate([column._rows for column in to_concat]))
