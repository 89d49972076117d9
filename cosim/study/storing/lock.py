"""One writer to a folder, also on a file system that has no locks, as some that clusters share.

Every writer leaves a claim: an empty file whose name says who it is. It then looks for the claims of others, and gives
way to any that is alive. Of two that start at once both may give way, but never neither. Where the system has locks, a
writer takes one first, which proves that the claim of any other that held it is dead.
"""

import errno
import hashlib
import os
import secrets
import socket
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from cosim.errors import ScenarioError

_UNSUPPORTED = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, errno.EINVAL)
_BUSY, _WAIT = "another study is writing to this folder", "Wait for it to end, or choose another folder."


@contextmanager
def locked(private: Path) -> Iterator[None]:
    """Hold the study's folder, of which `private` is the hidden part. A process that dies lets go of it."""
    with ExitStack() as stack:
        has_lock = _has_locks(private)
        try:
            if has_lock:
                stack.enter_context(FileLock(private / "lock", timeout=0))
        except NotImplementedError:
            has_lock = False
        except Timeout:
            raise ScenarioError(_BUSY, _WAIT, file=private.parent) from None
        host = hashlib.sha256(socket.gethostname().encode(errors="replace")).hexdigest()[:12]
        ours = private / f"writer-{'locked' if has_lock else 'unlocked'}-{host}-{os.getpid()}-{secrets.token_hex(4)}"
        ours.touch(exist_ok=False)
        stack.callback(ours.unlink, missing_ok=True)
        for claim in private.glob("writer-*-*-*-*"):
            _, how, where, process, *_ = claim.name.split("-")
            if claim == ours:
                continue
            if not ((has_lock and how == "locked") or (where == host and _has_ended(process))):
                mend = f"{_WAIT} If it was killed{'' if where == host else ' on its own machine'}, delete {claim}."
                raise ScenarioError(_BUSY, mend, file=private.parent)
            claim.unlink(missing_ok=True)
        yield


def _has_locks(folder: Path) -> bool:
    """Versions of filelock differ in what they do without them: raise, report a rival, or leave a file behind."""
    if sys.platform == "win32":
        return True
    import fcntl

    with tempfile.TemporaryFile(dir=folder) as file:
        try:
            fcntl.flock(file.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            return error.errno not in _UNSUPPORTED
    return True


def _has_ended(process: str) -> bool:
    if sys.platform == "win32":  # There, any signal would end it.
        return False
    try:
        os.kill(int(process), 0)
    except PermissionError:  # It is another user's.
        return False
    except (ProcessLookupError, ValueError, OverflowError):
        return True
    return False
