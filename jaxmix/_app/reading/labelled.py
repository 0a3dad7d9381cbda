"""SPSS and Stata files, whose numbers have labels and declared missing codes."""

import shutil
import tempfile
from collections import Counter
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO, cast

from ..._errors import InputError
from .table import Cells, Labelled, Table

if TYPE_CHECKING:
    import pandas

ValueLabels = Mapping[float | str, str]
SizeCheck = Callable[[int, int], None]
# pandas reads old Stata files as Latin-1, which has control codes where Windows has punctuation.
WINDOWS_1252 = {code: bytes([code]).decode("cp1252", "ignore") for code in range(0x80, 0xA0)}


def _cells(column: "pandas.Series", labels: ValueLabels) -> Cells:
    numeric = column.dtype.kind in "iuf"
    if numeric and not labels:
        return column.to_numpy()
    # Two codes with one label are still two answers.
    uses = Counter(map(str.strip, labels.values()))

    def text(code: float | str) -> str:
        spelt = f"{code:.15g}" if numeric else str(code).removesuffix(" 00:00:00")
        label = labels.get(code, "").strip()
        shown = spelt if not label else label if uses[label] == 1 else f"{label} ({spelt})"
        return shown.translate(WINDOWS_1252)

    texts = {code: text(code) for code in sorted(column.dropna().unique())}
    cells = column.map(texts).astype(object).fillna("").tolist()
    numbers = column.to_numpy(float) if numeric else None
    codes = [code for code in labels if not isinstance(code, str)]
    return Labelled(cells, list(texts.values()), numbers, codes) if labels else cells


def _table(frame: "pandas.DataFrame", labels: Mapping[str, ValueLabels], kind: str) -> Table:
    columns = [_cells(frame[name], labels.get(name, {})) for name in frame]
    note = f"The codes that the {kind} file declares missing were read as missing cells."
    return Table(list(frame), columns, range(1, len(frame) + 1), [note], place="row")


def read_stata(stream: BinaryIO, check_size: SizeCheck) -> Table:
    from pandas.io.stata import StataReader

    # pandas keeps no public record of which set of labels a column uses.
    with StataReader(stream, convert_categoricals=False) as reader:
        reader.variable_labels()  # reads the header
        check_size(reader._nobs, reader._nvar)
        frame, sets = reader.read(), reader.value_labels()
        used = dict(zip(frame, reader._lbllist, strict=True))
    return _table(frame, {name: sets.get(used[name], {}) for name in frame}, "Stata")


def read_spss(stream: BinaryIO, check_size: SizeCheck) -> Table:
    try:
        import pyreadstat
    except ImportError:
        raise InputError(
            "Reading an SPSS file needs pyreadstat. Run 'pip install pyreadstat', or save the file "
            "as Stata or CSV."
        ) from None
    with tempfile.TemporaryDirectory() as folder:  # it opens files by name
        path = Path(folder) / "table.sav"
        with open(path, "wb") as copy:
            shutil.copyfileobj(stream, copy)
        about = pyreadstat.read_sav(path, metadataonly=True)[1]
        check_size(about.number_rows or 1, about.number_columns or 1)
        frame = pyreadstat.read_sav(path)[0]
    return _table(frame, cast(Mapping[str, ValueLabels], about.variable_value_labels), "SPSS")
