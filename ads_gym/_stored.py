"""Versioned JSON and pickle-free arrays: what agents, runs and results are stored as."""

import hashlib
import json
import math
import zipfile
import zlib
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from ads_gym._atomic import atomic_path, write_text
from ads_gym.errors import InputError


def to_json(value: Any) -> str:
    """Return strict JSON, in which a NaN or an infinity is null."""
    return json.dumps(plain(value), indent=2)


def write_json(path: Path, value: dict[str, Any]) -> None:
    write_text(path, to_json(value) + "\n")


def read_json(path: Path, newest_version: int) -> dict[str, Any]:
    """Return the content of a stored JSON file whose format this release can read."""
    try:
        value = json.loads(path.read_bytes())
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {error}") from None
    version = value.get("format_version") if isinstance(value, dict) else None
    require_version(path, version, newest_version)
    return value


def require_version(path: Path, version: Any, newest: int) -> None:
    """Refuse a `format_version` that is missing, or newer than this release reads."""
    if type(version) is not int or version < 1:
        raise InputError(f"{path} needs a format_version from 1 to {newest}, got {version!r}")
    if version > newest:
        raise InputError(
            f"{path} has format_version {version}, and this ads-gym reads up to {newest}; "
            "upgrade ads-gym"
        )


@cache
def code_digest() -> str:
    """Return a digest of the package's source and shipped agents, which any edit changes."""
    root, digest = Path(__file__).parent, hashlib.sha256()
    for path in sorted(root.rglob("*.py"), key=Path.as_posix):
        digest.update(path.read_text(encoding="utf-8").encode())
    for path in sorted(root.rglob("*.npz"), key=Path.as_posix):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:20]


def write_arrays(path: Path, arrays: dict[str, Any]) -> None:
    with atomic_path(path) as draft:
        np.savez(draft, **arrays)


def read_arrays(path: Path) -> dict[str, np.ndarray]:
    """Return the arrays of an .npz file by name. A pickle in it is refused."""
    try:
        with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            return dict(archive)
    except (OSError, ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"cannot read {path}: {error}") from None


def plain(value: Any) -> Any:
    """Return `value` in JSON's own types: arrays and tuples as lists, NaN and infinity as None."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
