"""`stovetop batch`."""

import argparse
import asyncio
import contextlib
import dataclasses
import json
import os
import signal
import sys
import time

from ...errors import BuildError, ConfigError, DaemonError, StovetopError
from ...execution.calls import Result
from .. import stdio, streams
from ..lease_source import BatchLeases
from ..parser import OWN_FAILURE
from . import jobs
from .report import Report

_STOPS = (signal.SIGINT, signal.SIGTERM)


def main(args: argparse.Namespace) -> int:
    leases = BatchLeases(args)
    fd = _open(args.jobs)
    with Report(lambda: _count(fd)) as report:
        stopped_by = asyncio.run(_batch(leases, fd, report))
    print(report.summary(interrupted=bool(stopped_by)), file=sys.stderr)
    return 128 + stopped_by if stopped_by else int(report.failed > 0)


async def _batch(leases: BatchLeases, fd: int, report: Report) -> int:
    """Run the jobs. Return the signal that stopped them, or 0."""
    stopped_by = 0

    def stop(number: int) -> None:
        nonlocal stopped_by
        stopped_by = number
        work.cancel()

    async with leases:
        work = asyncio.create_task(_run_all(leases, fd, report))
        for number in _STOPS:
            asyncio.get_running_loop().add_signal_handler(number, stop, number)
        try:
            await work
        except asyncio.CancelledError:
            if not stopped_by:
                raise
        except ExceptionGroup as errors:
            raise errors.exceptions[0] from None
    return stopped_by


async def _run_all(leases: BatchLeases, fd: int, report: Report) -> None:
    places = asyncio.Semaphore(leases.parallel)
    ignored: set[str] = set()

    async def run(job: jobs.Job, place: int) -> None:
        try:
            report.finish(place, *_line(job.id, await _run_one(leases, job)))
        finally:
            places.release()

    async with asyncio.TaskGroup() as group:
        group.create_task(report.write_in_order())
        lines = jobs.numbered_lines(lambda: stdio.read(fd))
        async for number, line in streams.in_thread(lines, ahead=leases.parallel):
            job = jobs.parse(number, line)
            place = await report.reserve()
            if isinstance(job, jobs.BadJob):
                report.finish(place, *_line(job.id, _failure(job.error)))
                continue
            for key in job.ignored:
                if key not in ignored and len(ignored) < 10:
                    ignored.add(key)
                    report.note(f"stovetop: line {number}: ignoring the key {key!r:.200}")
            await places.acquire()
            group.create_task(run(job, place))
        report.end()


async def _run_one(leases: BatchLeases, job: jobs.Job) -> Result:
    started = time.perf_counter()
    lease = None
    if job.call.timeout is None:
        job.call.timeout = leases.timeout
    try:
        lease = await leases.claim()
        for path, content in job.files.items():
            await lease.write_file(path, content)
        result = await lease.run(job.call)
    except StovetopError as error:
        if isinstance(error, BuildError | ConfigError | DaemonError) and not leases.has_claimed:
            raise  # No slot has ever been had, so every job would fail in the same way.
        result = _failure(str(error))
    finally:
        took = time.perf_counter() - started
        if lease:
            await leases.end(lease)
    return dataclasses.replace(result, duration=took)


def _failure(error: str) -> Result:
    return Result(ok=False, exit_code=OWN_FAILURE, stdout="", stderr="", error=error, duration=0)


def _line(name: object, result: Result) -> tuple[bool, bytes]:
    fields = {"id": name, **dataclasses.asdict(result), "duration": round(result.duration, 6)}
    del fields["displays"], fields["cause"]  # docs/commands.md lists the keys of a line.
    return result.ok, json.dumps(fields).encode() + b"\n"


def _open(path: str) -> int:
    if path == "-":
        return 0
    if os.path.isdir(path):
        raise ConfigError(f"{path} is a folder; name a file with one JSON job on each line")
    try:
        return os.open(path, os.O_RDONLY)
    except OSError as error:
        raise ConfigError(f"{path}: {error.strerror}") from None


def _count(fd: int) -> int | None:
    """Count the jobs, if the input can be read twice."""
    with contextlib.suppress(OSError):
        if not os.isatty(fd):
            start = os.lseek(fd, 0, os.SEEK_CUR)
            count = sum(1 for _ in jobs.numbered_lines(lambda: stdio.read(fd)))
            os.lseek(fd, start, os.SEEK_SET)
            return count
    return None
