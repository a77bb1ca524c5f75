"""With this folder on PYTHONPATH, the emulator's own modules see the standard library of Windows.

Other modules still see Linux, since numpy, typer and `multiprocessing` have Windows branches that cannot
run here. Python imports this file as it starts, so it also reaches the workers of a sweep.
"""

import builtins
import ctypes
import errno
import fcntl
import fnmatch
import os
import select
import stat
import subprocess
import sys
from pathlib import Path
from types import ModuleType

MISSING_MODULES = {"fcntl", "grp", "posix", "pty", "pwd", "readline", "resource", "termios", "tty"}
MISSING_NAMES = {
    "faulthandler": "register unregister",
    "mmap": "MAP_* PROT_* MADV_*",
    "os": """
        chown fchdir fchmod fdatasync fork* get_blocking gete[ug]id getloadavg getpg* getsid get[ug]id killpg
        memfd_create mkfifo nice openpty pidfd_open pipe2 posix_* pread* pwrite* readv register_at_fork
        sched_* set_blocking setpg* setsid statvfs sysconf tc[gs]etpgrp ttyname uname wait wait[34] waitid
        writev EX_SOFTWARE O_CLOEXEC O_DIRECTORY O_NOCTTY O_NOFOLLOW O_NONBLOCK SCHED_* WIF* WNOHANG
    """,
    "select": "PIPE_BUF POLL* epoll poll",
    "selectors": "EpollSelector PollSelector",
    "signal": """
        ITIMER_* SIG_BLOCK SIG_SETMASK SIG_UNBLOCK SIGALRM SIGBUS SIGCHLD SIGCONT SIGHUP SIGKILL SIGPIPE
        SIGPROF SIGQUIT SIGRT* SIGSTOP SIGTRAP SIGTSTP SIGTT* SIGURG SIGUSR* SIGWINCH alarm getitimer pause
        pthread_* setitimer siginterrupt sigpending sigtimedwait sigwait*
    """,
    "socket": "AF_UNIX CMSG_* MSG_DONTWAIT SCM_* SO_REUSEPORT recv_fds send_fds",
    "time": "CLOCK_* clock_* pthread_getcpuclockid tzset",
}


def open_no_folder(path, *arguments, **options):
    if os.path.isdir(path):
        raise PermissionError(errno.EACCES, "Permission denied", path)
    return os.open(path, *arguments, **options)


def select_only_sockets(readers, writers, others, timeout=None):
    for each in *readers, *writers, *others:
        descriptor = each if isinstance(each, int) else each.fileno()
        if not stat.S_ISSOCK(os.fstat(descriptor).st_mode):
            raise OSError(errno.ENOTSOCK, "An operation was attempted on something that is not a socket")
    return select.select(readers, writers, others, timeout)


def load_named_library(name, *arguments, **options):
    if name is None:
        raise TypeError("argument of type 'NoneType' is not iterable")
    return ctypes.CDLL(name, *arguments, **options)


class Popen(subprocess.Popen):
    def __init__(self, *arguments, pass_fds=(), **options):
        assert not pass_fds, "pass_fds not supported on Windows."
        super().__init__(*arguments, **options)


def locking(descriptor, mode, length):
    try:
        fcntl.flock(descriptor, mode)
    except BlockingIOError:
        raise PermissionError(errno.EACCES, "Permission denied") from None


REPLACED_NAMES = {
    "ctypes": {"CDLL": load_named_library},
    "os": {"name": "nt", "open": open_no_folder, "O_BINARY": 0, "O_TEMPORARY": 0},
    "select": {"select": select_only_sockets},
    "subprocess": {"Popen": Popen},
    "sys": {"platform": "win32"},
}
MSVCRT = ModuleType("msvcrt")
MSVCRT.LK_NBLCK = fcntl.LOCK_EX | fcntl.LOCK_NB
MSVCRT.locking = locking


def as_on_windows(module):
    """A view of a module, with some names missing and some replaced. Assignments reach the module itself."""
    missing = MISSING_NAMES.get(module.__name__, "").split()
    replaced = REPLACED_NAMES.get(module.__name__, {})

    class View:
        def __getattribute__(self, name):
            if name in replaced:
                return replaced[name]
            if any(fnmatch.fnmatchcase(name, pattern) for pattern in missing):
                raise AttributeError(f"module {module.__name__!r} has no attribute {name!r} on Windows")
            return getattr(module, name)

        def __setattr__(self, name, value):
            setattr(module, name, value)

    return View() if missing or replaced else module


def import_as_on_windows(name, globals=None, locals=None, fromlist=(), level=0):
    if (globals or {}).get("__name__", "").partition(".")[0] != "emulator":
        return usual_import(name, globals, locals, fromlist, level)
    if name in MISSING_MODULES:
        raise ModuleNotFoundError(f"No module named {name!r} on Windows", name=name)
    if name == "msvcrt":
        return MSVCRT
    return as_on_windows(usual_import(name, globals, locals, fromlist, level))


def refuse_to_move_open_files(event, arguments):
    """Windows will not rename, replace or delete a file that is open."""
    paths = {"os.rename": arguments[:2], "os.remove": arguments[:1]}.get(event, ())
    for path in paths:
        held = {os.path.realpath(link) for link in Path("/proc/self/fd").iterdir()}
        if os.path.realpath(path) in held and sys._getframe(1).f_globals["__name__"] != "tempfile":
            raise PermissionError(errno.EACCES, "The file is being used by another process", path)


usual_import = builtins.__import__
builtins.__import__ = import_as_on_windows
sys.addaudithook(refuse_to_move_open_files)
