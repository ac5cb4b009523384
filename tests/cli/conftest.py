import subprocess
import sys

import pytest


@pytest.fixture
def stovetop(sandboxes, tmp_path):
    def run(*args, stdin=b"", **options):
        done = subprocess.run(
            [sys.executable, "-m", "stovetop", *args],
            input=stdin,
            capture_output=True,
            cwd=options.pop("cwd", tmp_path),
            **options,
        )
        assert b"stovetop/cli" not in done.stderr, "a user was shown our traceback"
        return done

    return run
