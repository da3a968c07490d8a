"""Drives that hang, fail or fill, mounted on folders that this module makes.

Run as a program, it is the FUSE file system behind a ``FaultyDrive``.
"""

import ctypes
import errno
import os
import select
import signal
import subprocess
import sys
import threading
from contextlib import contextmanager
from pathlib import Path

_LONGEST_HANG_SECONDS = 120  # so that a test which is stuck on the drive ends too
_SIGNAL_AT_PARENTS_DEATH = 1  # PR_SET_PDEATHSIG
_STATUS = ("st_mode", "st_ino", "st_nlink", "st_uid", "st_gid", "st_size", "st_blocks")
_USAGE = ("f_bsize", "f_frsize", "f_blocks", "f_bfree", "f_bavail", "f_files", "f_ffree", "f_favail")


class CannotMountError(Exception):
    """The machine lacks FUSE, or the right to mount."""


class FaultyDrive:
    """``path`` shows the files of ``behind``, where a test can look at them at any time."""

    def __init__(self, path):
        self.path = path
        self.behind = path.with_name(f"{path.name}-behind")
        self._failing = path.with_name(f"{path.name}-fails")
        self._release = None

    def __enter__(self):
        self.path.mkdir(parents=True)
        self.behind.mkdir()
        command = [sys.executable, __file__, self.behind, self.path, self._failing]
        self._server = subprocess.Popen(command, stdout=subprocess.PIPE)
        with self._server.stdout as said:
            is_mounted = select.select([said], [], [], 60)[0] and said.readline()
        if not is_mounted:
            self.__exit__()
            raise CannotMountError("needs FUSE")
        return self

    def __exit__(self, *_):
        """Its server's death ends every call that waits."""
        self.recover()
        self._server.kill()
        self._server.wait()
        subprocess.run(["fusermount3", "-u", "-z", "-q", self.path], check=False)

    def hang(self):
        """Every call waits in the kernel."""
        self._release = threading.Timer(_LONGEST_HANG_SECONDS, self._server.kill)
        self._release.start()
        self._server.send_signal(signal.SIGSTOP)
        os.waitid(os.P_PID, self._server.pid, os.WSTOPPED)

    def fail(self):
        """Every call ends in EIO."""
        self._failing.touch()

    def recover(self):
        if self._release:
            self._release.cancel()
        self._failing.unlink(missing_ok=True)
        self._server.send_signal(signal.SIGCONT)


@contextmanager
def small_drive(path, mebibytes, inodes=100_000):
    path.mkdir(parents=True, exist_ok=True)
    command = ["mount", "-t", "tmpfs", "-o", f"size={mebibytes}m,nr_inodes={inodes}", "none", path]
    if subprocess.run(command, capture_output=True).returncode:
        raise CannotMountError("needs the right to mount a small file system")
    try:
        yield path
    finally:
        subprocess.run(["umount", "--lazy", path], check=True)


class PassThrough:
    use_ns = True

    def __init__(self, behind, failing):
        self._behind, self._failing = behind, failing

    def _check(self):
        if self._failing.exists():
            raise OSError(errno.EIO, "it was told to fail")

    def _real(self, path):
        self._check()
        return self._behind / path.lstrip("/")

    def init(self, _):
        print("mounted", flush=True)

    def getattr(self, path, _=None):
        status = self._real(path).lstat()
        times = {name: getattr(status, f"{name}_ns") for name in ("st_atime", "st_mtime", "st_ctime")}
        return {name: getattr(status, name) for name in _STATUS} | times

    def statfs(self, path):
        usage = os.statvfs(self._real(path))
        return {name: getattr(usage, name) for name in _USAGE}

    def readdir(self, path, _):
        with os.scandir(self._real(path)) as entries:
            return [(each.name, {"st_ino": each.inode(), "st_mode": 0}, 0) for each in entries]

    def mkdir(self, path, mode):
        self._real(path).mkdir(mode)

    def chmod(self, path, mode):
        self._real(path).chmod(mode)

    def unlink(self, path):
        self._real(path).unlink()

    def rename(self, old, new):
        self._real(old).replace(self._real(new))

    def truncate(self, path, length, _=None):
        os.truncate(self._real(path), length)

    def create(self, path, mode, _=None):
        return os.open(self._real(path), os.O_RDWR | os.O_CREAT, mode)

    def open(self, path, flags):
        return os.open(self._real(path), flags)

    def read(self, _, size, offset, descriptor):
        self._check()
        return os.pread(descriptor, size, offset)

    def write(self, _, data, offset, descriptor):
        self._check()
        return os.pwrite(descriptor, data, offset)

    def release(self, _, descriptor):
        os.close(descriptor)


if __name__ == "__main__":
    import mfusepy

    ctypes.CDLL(None).prctl(_SIGNAL_AT_PARENTS_DEATH, signal.SIGKILL)
    behind, mount_point, failing = map(Path, sys.argv[1:])
    # The kernel keeps nothing, so every call meets the fault.
    options = {"direct_io": True, "attr_timeout": 0, "entry_timeout": 0}
    options |= {"use_ino": True, "foreground": True, "auto_unmount": True}
    mfusepy.FUSE(PassThrough(behind, failing), str(mount_point), **options)
