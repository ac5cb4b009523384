"""Worktree claims beside `git worktree add` and warmtree. docs/performance.md has the method.

REPO=PATH_OR_URL WARMTREE=PROGRAM python bench/worktree.py
"""

import itertools
import os
import shutil
import statistics
import subprocess
import sys
import sysconfig
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path

from compare import CORES, ROUNDS, beside, ms, show
from daemon import STOVETOP, until_full
from stovetop import Pool, Worktree, connect

MIN_FILES = 10_000
TURNS = 4  # in a round
SIZE = 2


class Bench:
    def __init__(self, folder: Path) -> None:
        self.folder, self.repo = folder, folder / "repo"
        self.samples: defaultdict[str, list[float]] = defaultdict(list)
        self.branches = (f"branch-{number}" for number in itertools.count())
        # warmtree writes to the home folder, and bytecode must be cached as it is for users.
        self.env = {
            "PATH": os.environ["PATH"],
            "HOME": str(folder),
            "STOVETOP_STATE_DIR": str(folder / "state"),
        }
        os.environ.update(self.env)

    def run(self, *words: str | Path) -> str:
        where = self.repo if self.repo.exists() else self.folder
        done = subprocess.run(words, cwd=where, env=self.env, input=b"", capture_output=True)
        assert done.returncode == 0, done.stderr
        return os.fsdecode(done.stdout).strip()

    def timed(self, name: str, *words: str | Path) -> str:
        started = time.perf_counter()
        output = self.run(*words)
        self.samples[name].append(time.perf_counter() - started)
        return output

    def make_repository(self, source: str | None) -> int:
        """A clone of `source`, or else the files of this Python and its packages."""
        if source:
            self.run("git", "clone", "--quiet", source, self.repo)
        else:
            for name in ("stdlib", "purelib"):
                skip = shutil.ignore_patterns("__pycache__", "site-packages", "*.so", "*.a")
                shutil.copytree(sysconfig.get_path(name), self.repo / name, ignore=skip)
            self.run("git", "init", "--quiet")
            self.run("git", "add", "--force", ".")
            self.run("git", "-c", "user.name=b", "-c", "user.email=b", "commit", "-qm", "files")
        return self.run("git", "ls-files", "-z").count("\0")

    def expect(self, path: str | Path, branch: str) -> None:
        assert self.run("git", "-C", path, "branch", "--show-current") == branch

    def settle(self, fill: Callable[[], None]) -> None:
        """No sample may share the cores with what an earlier one set going."""
        fill()
        while any((self.folder / "state/trash").glob("*")):
            time.sleep(0.01)

    def with_git(self) -> None:
        path, branch = self.folder / "plain", next(self.branches)
        self.timed("git", "git", "worktree", "add", "--quiet", "-b", branch, path)
        self.expect(path, branch)
        self.timed("git remove", "git", "worktree", "remove", path)

    def with_warmtree(self, program: str) -> None:
        branch = next(self.branches)
        self.expect(self.timed("warmtree", program, "take", branch, "--no-refill"), branch)
        self.run(program, "release", branch)

    def from_python(self, pool: Pool) -> None:
        branch, started = next(self.branches), time.perf_counter()
        lease = pool.claim(branch=branch)
        self.samples["python"].append(time.perf_counter() - started)
        assert lease.tier == "hot"
        self.expect(lease.path, branch)
        self.settle(pool.wait_ready)
        started = time.perf_counter()
        lease.release()
        self.samples["release"].append(time.perf_counter() - started)
        self.settle(pool.wait_ready)

    def by_command(self, fill: Callable[[], None]) -> None:
        branch = next(self.branches)
        self.expect(path := self.timed("command", STOVETOP, "claim", "--branch", branch), branch)
        self.settle(fill)
        self.timed("release command", STOVETOP, "release", path)
        self.settle(fill)

    def take_turns(self, warmtree: str | None) -> None:
        if warmtree:
            (self.repo / ".warmtree.toml").write_text('[pool]\nrefresh_every = "off"\n')
            self.run(warmtree, "fill")
        (self.folder / "stovetop.toml").write_text(
            f'[pools.app]\nbackend = "worktree"\nrepo = "repo"\nsize = {SIZE}\n'
        )
        self.run(STOVETOP, "up")
        try:
            with Pool(Worktree(repo=self.repo), size=SIZE) as pool, connect() as client:
                pool.wait_ready()
                until_full(client)
                for _ in range(ROUNDS * TURNS):
                    self.from_python(pool)
                    self.by_command(lambda: until_full(client))
                    self.with_git()
                    if warmtree:
                        self.with_warmtree(warmtree)
        finally:
            self.run(STOVETOP, "down")


def main() -> None:
    warmtree = shutil.which(os.environ.get("WARMTREE") or "warmtree")
    if not warmtree:
        print("a peer is missing: pipx install warmtree (it needs Python 3.12)", file=sys.stderr)
    source = os.environ.get("REPO")
    source = os.path.abspath(source) if source and os.path.exists(source) else source
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        bench = Bench(Path(folder))
        if (files := bench.make_repository(source)) < MIN_FILES:
            print(f"the targets are for {MIN_FILES:,} files or more; set REPO", file=sys.stderr)
        print("measuring worktrees...", file=sys.stderr)
        bench.take_turns(warmtree and os.path.abspath(warmtree))
        version = bench.run("git", "--version")
    median = {name: statistics.median(samples) for name, samples in bench.samples.items()}
    rows = []
    for measure, ours, peer, target in (
        ("claim from Python", "python", "git", 30),
        ("stovetop claim", "command", "git", 8),
        ("stovetop claim", "command", "warmtree", 3),
        ("release from Python", "release", "git remove", None),
        ("stovetop release", "release command", "git remove", None),
    ):
        if peer in median:
            theirs = ms(median[peer])
            figures = [ms(median[ours]), *(["", theirs] if peer == "warmtree" else [theirs, ""])]
            rows.append(beside(measure, figures, median[peer] / median[ours], target))
    show(rows, ("git worktree", "warmtree"), f"{files:,} files, {CORES} cores, {version}; medians")


if __name__ == "__main__":
    main()
