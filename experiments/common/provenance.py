"""Where a result comes from: hashes of its data and code, and the commit."""

import hashlib
import json
import subprocess
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

import lsketch

_EXPERIMENTS = Path(__file__).resolve().parents[1]


def hash_of_matrices(matrices: Iterable) -> str:
    """SHA-256 of the matrices as they were read, with their shapes, types and layout."""
    digest = hashlib.sha256()
    for a in matrices:
        if scipy.sparse.issparse(a):
            csr = a.tocsr()
            parts = [csr.data, csr.indices, csr.indptr]
        else:
            parts = [np.asarray(a)]
        for part in parts:
            is_by_columns = np.isfortran(part)  # a video's frames are, and copying them is slow
            digest.update(repr((a.shape, part.dtype.str, is_by_columns)).encode())
            digest.update(np.ascontiguousarray(part.T if is_by_columns else part).data)
    return digest.hexdigest()


def hash_of_files(paths: Iterable[Path]) -> str:
    """SHA-256 of the files' contents."""
    digest = hashlib.sha256()
    for path in paths:
        digest.update(path.read_bytes())
    return digest.hexdigest()


def hash_of_code() -> str:
    """SHA-256 of every Python file of the library and the programs, committed or not."""
    folders = Path(lsketch.__file__).parent, _EXPERIMENTS
    return hash_of_files(path for folder in folders for path in sorted(folder.rglob("*.py")))


def short_hash(record: Any) -> str:
    """A hash of twelve hexadecimal digits, for any value that JSON can hold."""
    return hashlib.sha256(json.dumps(record, sort_keys=True).encode()).hexdigest()[:12]


def commit() -> dict[str, Any]:
    """The checkout's commit, and whether it has uncommitted changes. Both are None without git."""
    root = _EXPERIMENTS.parent

    def git(*arguments: str) -> str:
        command = ["git", "--no-optional-locks", "-C", str(root), *arguments]
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip()

    try:
        if (root / ".git").exists():  # or git would answer for some repository further up
            changes = git("status", "--porcelain", "--untracked-files=no")
            return {"commit": git("rev-parse", "HEAD"), "uncommitted_changes": bool(changes)}
    except (OSError, subprocess.CalledProcessError):
        pass
    return {"commit": None, "uncommitted_changes": None}
