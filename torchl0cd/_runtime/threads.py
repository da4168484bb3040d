"""When a solve must not use torch's threads, or gains nothing from them."""

from __future__ import annotations

import contextlib
import functools
import os
from collections.abc import Iterator
from pathlib import Path

import torch
from threadpoolctl import ThreadpoolController

#: Linux's flag for a process that was forked and has not started another program.
_FORKED_WITHOUT_EXEC = 0x40
#: With fewer multiply-adds in a pass over the data, operations are too short to gain much from threads.
_WORTH_THREADS = 200_000


@functools.cache
def _is_fork(pid: int) -> bool:
    try:
        after_name = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2]
    except OSError:
        return False
    return bool(int(after_name.split()[6]) & _FORKED_WITHOUT_EXEC)


@contextlib.contextmanager
def usable_threads() -> Iterator[None]:
    """One thread in a forked process, where OpenMP would wait for ever for workers that were not copied."""
    threads = torch.get_num_threads()
    if threads == 1 or not _is_fork(os.getpid()):
        yield
        return
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


@functools.cache
def _openmp() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="openmp")


@contextlib.contextmanager
def threads_for(work: int) -> Iterator[None]:
    """Keep small `work` in the calling thread. Unlike `torch.set_num_threads`, this affects no other.

    Torch wakes its threads even for tiny operations. Where other processes fill the cores, each of those then
    waits for the scheduler, and a fit of milliseconds takes seconds.
    """
    alone = work < _WORTH_THREADS and torch.get_num_threads() > 1
    with _openmp().limit(limits=1) if alone else contextlib.nullcontext():
        yield
