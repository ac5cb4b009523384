"""A client process. It reads orders, and says at once what it did, since it may be killed."""

import ast
import gc
import json
import random
import sys
import time
from pathlib import Path

import stovetop

PROBE = Path(__file__).with_name("probe.py").read_text()


class CallFailedError(Exception):
    pass


def serve(url):
    def tell(**facts):
        print(json.dumps(facts), flush=True)

    client = stovetop.connect(url)
    for line in sys.stdin:
        order = json.loads(line)
        if not hold(client, tell, **order):
            client = stovetop.connect(url)  # The old one would go on renewing what was left.
            gc.collect()
        tell(is_over=True)


def hold(client, tell, number, pool, backend, seed):
    """False if the lease was not released."""
    dice, is_isolated = random.Random(seed), backend != "worktree"
    branch = None if is_isolated or dice.random() < 0.5 else f"claim-{number}"
    asked = time.monotonic()
    try:
        lease = client.claim(pool, env={f"SOAK_{number}": "1"}, branch=branch)
    except stovetop.StovetopError as error:
        tell(asked=asked, answered=time.monotonic(), refusal=describe(error))
        return True
    tell(answered=time.monotonic(), lease=lease.id)
    try:
        visit(lease, tell, number, backend, dice)
        if not is_isolated:
            work(lease, tell, number, dice)
        if backend != "sandbox" or dice.random() < 0.25:
            confirm(lease, tell, dice)
    except (stovetop.StovetopError, CallFailedError) as error:
        tell(failure=describe(error))
    if dice.random() < (0.001 if is_isolated else 0.1):
        return False
    try:
        lease.release(force=not is_isolated and dice.random() < 0.4, warm=dice.random() < 0.05)
    except stovetop.UnsavedWorkError:
        return False
    except stovetop.StovetopError as error:
        tell(failure=describe(error))
        return False
    return True


def visit(lease, tell, number, backend, dice):
    is_isolated, source = backend != "worktree", "" if backend == "sandbox" else PROBE
    with_process = dice.random() < (0.05 if backend == "sandbox" else 0.5)
    seen = checked(lease.run_code(f"{source}\nvisit({number}, {is_isolated}, {with_process})"))
    slot, traces = ast.literal_eval(seen.value)
    tell(slot=slot, traces=traces, since=time.monotonic())


def confirm(lease, tell, dice):
    """A call that succeeds proves that the lease lasted at least until it was sent."""
    sent, roll = time.monotonic(), dice.random()
    if roll < 0.1:
        mark = checked(lease.exec(["cat", "soak-mark"])).stdout
    elif roll < 0.3:
        mark = lease.read_file("soak-mark").decode()
    else:
        mark = checked(lease.run_code("print(open('soak-mark').read(), end='')")).stdout
    tell(until=sent, mark=mark)


def work(lease, tell, number, dice):
    """Each piece is a file that holds its own name. It is told of once it has been written."""
    for piece in range(dice.choice([0, 0, 1, 2])):
        name = f"work-{number}-{piece}"
        lease.write_file(name, name)
        tell(work=name)
        if command := dice.choice(["", f"git add {name}", *["git add . && git commit -qm w"] * 2]):
            checked(lease.exec(command))


def checked(result):
    if not result.ok:
        raise CallFailedError((result.error or result.stderr).strip().splitlines()[-1:])
    return result


def describe(error):
    return f"{type(error).__name__}: {error}"


if __name__ == "__main__":
    serve(sys.argv[1])
