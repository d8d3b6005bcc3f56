"""Reads a path that a user gave."""

import os
import re
from pathlib import Path
from typing import Any

_URL = re.compile(r"[A-Za-z][\w+.-]+:[/\\]")
"""`Path` keeps only one slash of the two. A single letter is a drive."""
_UNEXPANDED = re.compile(r"(~[^/\\]*|\$\w+|\$\{\w+\}|%\w+%)[/\\]")


def local_file(name: str, path: Any) -> Path:
    """The file that `path` means now, wherever the working directory later moves."""
    try:
        # The path of a cloud library may give a local copy as its `__fspath__`.
        given = str(path) if _URL.match(str(path)) else os.fsdecode(path)
    except TypeError:
        raise TypeError(f'{name} must be a path such as "run.npz", got {path!r}.') from None
    text = os.path.expanduser(given)
    # Earlier releases took any text as it stood, so a file may lie under a folder named ~ or gs:.
    if os.path.isfile(given) and (text == given or not os.path.exists(text)):
        return Path(given).absolute()
    if _URL.match(text):
        raise ValueError(
            f"{name} must be a file on this machine, got the URL {given!r}. Mount that storage, or "
            "use a local file and copy it there."
        )
    if (folder := _UNEXPANDED.match(text)) and not os.path.isdir(folder[1]):
        raise ValueError(
            f"{name} begins with {folder[1]}, which is no folder here: got {given!r}. Write it "
            "out, or expand a variable with os.path.expandvars."
        )
    if os.path.exists(text or ".") and not os.path.isfile(text):
        raise ValueError(
            f'{name} must name a file, such as "run.npz"; {given!r} is a folder or a device.'
        )
    return Path(text).absolute()
