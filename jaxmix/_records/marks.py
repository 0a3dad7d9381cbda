"""What statistical programs and spreadsheets write in a cell that is missing."""

import re

_MARK = re.compile(r"|na|#n/a|<na>|nan|null|#null!|\?|\.[a-z_]?")  # Stata and SAS have .a to .z
# Each is missing among measurements, but may be a real answer to a question.
DOUBTFUL_MARKS = ("none", "n/a", "-", "--")


def is_mark(text: str) -> bool:
    return bool(_MARK.fullmatch(text.strip().lower()))
