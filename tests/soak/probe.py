"""What each holder runs in its slot: it looks for earlier holders' traces, and leaves its own.

It is sent as text, or is a pool's `warmup`, and imports only what an interpreter starts with.
"""

import os
import sys

MARK = "soak-mark"
SLEEP = "987654"


def visit(claim, is_isolated, with_process):
    """The slot's identity, and each trace found as (what, whose)."""
    folders = [".", "/tmp", "/dev/shm", os.environ["HOME"]] if is_isolated else ["."]
    found = [("file", name) for name in os.listdir(".") if name.startswith("work-")]
    for folder in {os.path.realpath(each) for each in folders}:
        try:
            with open(f"{folder}/{MARK}", "xb", 0) as mark:
                mark.write(b"%d" % claim)
        except FileExistsError:
            with open(f"{folder}/{MARK}", "rb", 0) as mark:
                found.append(("mark", mark.read().decode()))
    found += [("variable", each) for each in (globals().get("left"), vars(sys).get("left")) if each]
    found += [("env", x) for x in os.environ if x.startswith("SOAK_") and x != f"SOAK_{claim}"]
    found += [("process", each) for each in sleepers()]
    globals()["left"] = sys.left = claim
    os.environ[f"SOAK_SET_{claim}"] = "1"
    if with_process:
        os.posix_spawnp("sleep", ["sleep", f"{SLEEP}.{claim}"], os.environ, setsid=True)
    return os.readlink("/proc/self/ns/pid") if is_isolated else os.getcwd(), found


def sleepers():
    for pid in filter(str.isdigit, os.listdir("/proc")):
        try:
            if os.readlink(f"/proc/{pid}/cwd") == os.getcwd():
                with open(f"/proc/{pid}/cmdline", "rb", 0) as file:
                    words = file.read().decode()
                if words.startswith(f"sleep\0{SLEEP}"):
                    yield words
        except OSError:
            pass
