"""Short digests of values and files."""

import hashlib
import json
from pathlib import Path


def digest(value: object) -> str:
    """Of bytes, or of anything that JSON can hold."""
    data = value if isinstance(value, bytes) else json.dumps(value, sort_keys=True).encode()
    return hashlib.sha256(data).hexdigest()[:12]


def file_digest(path: str | Path) -> str:
    if Path(path).is_dir():
        files = (file for file in Path(path).iterdir() if file.name != "__pycache__")
        return digest({file.name: file_digest(file) for file in files})
    with Path(path).open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:12]
