"""Reading users' tables, and writing files without losing any."""

from __future__ import annotations

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from bayesddc._errors import DataError

if TYPE_CHECKING:
    import pandas as pd


def read_table(path: str | os.PathLike[str]) -> pd.DataFrame:
    """A CSV file in UTF-8, with a header."""
    import pandas as pd

    path = Path(path)
    if not path.is_file():
        raise DataError(f"{path} is not a file. Check the path.")
    try:
        with path.open("rb") as file:
            return pd.read_csv(file, index_col=False)
    except (UnicodeError, pd.errors.ParserError, pd.errors.EmptyDataError) as error:
        raise DataError(f"{path} is not a CSV file in UTF-8: {error}. Save it as one.") from error


def require_free(path: Path, overwrite: bool) -> None:
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give the name of a file.")
    if path.exists() and not overwrite:
        raise FileExistsError(
            f"{path} already exists. Choose another name, or pass overwrite=True "
            "(--overwrite on the command line)."
        )


@contextmanager
def writing(path: str | os.PathLike[str], overwrite: bool) -> Iterator[Path]:
    """A temporary file that takes the place of `path` only once it is complete."""
    path = Path(path)
    require_free(path, overwrite)
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        yield temporary
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)
