"""Keep a study's finished cells in a file."""

import json
import os

from .._errors import InputError
from .._files import Content, PathLike, plain, read_document, write_document

FORMAT, VERSION = "jaxmix checkpoint", 1


class Checkpoint:
    """Pass one to a study, which then saves each finished cell and resumes where it stopped."""

    def __init__(self, path: PathLike) -> None:
        self.path = path
        self._content: Content = {}

    def resume(self, settings: dict[str, object]) -> list[list[dict[str, object]]]:
        """The cells already done. Refuses a file that was made under other settings."""
        settings = json.loads(json.dumps(settings, default=plain))
        cure = "Name another checkpoint file, or delete this one to start afresh."
        if not os.path.exists(self.path):
            self._content = {"settings": settings, "cells": []}
            write_document(self.path, FORMAT, VERSION, self._content)
            return []
        self._content = read_document(self.path, FORMAT, VERSION, cure)
        saved = self._content["settings"]
        changed = [
            name if name == "designs" else f"{name} was {saved.get(name)!r}"
            for name in sorted(saved.keys() | settings.keys())
            if saved.get(name) != settings.get(name)
        ]
        if changed:
            raise InputError(
                f"{self.path} was made under other settings ({'; '.join(changed)}). {cure}"
            )
        return list(self._content["cells"])

    def record(self, rows: list[dict[str, object]]) -> None:
        self._content["cells"].append(rows)
        write_document(self.path, FORMAT, VERSION, self._content)
