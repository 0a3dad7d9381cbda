"""A digest of the package's source, which tells one release's programs from another's."""

import hashlib
import os


def source_digest() -> str:
    digest = hashlib.sha256()
    for folder, children, names in os.walk(os.path.dirname(__file__)):
        children[:] = sorted(set(children) - {"__pycache__"})
        for name in sorted(name for name in names if name.endswith((".py", ".pyc"))):
            with open(os.path.join(folder, name), "rb") as file:
                digest.update(file.read())
    return digest.hexdigest()


# An upgrade may replace the files while this process still runs the old code.
AT_IMPORT = source_digest()
