import asyncio
import os
import signal
from pathlib import Path

from stovetop import Pool, Sandbox
from stovetop.execution.forked.forks import Forks
from stovetop.execution.forked.wire import Frame
from stovetop.guest import frames
from support.daemon import until
from support.machine import descendants


def stopped():
    return sum(") T " in Path(f"/proc/{pid}/stat").read_text() for pid in descendants())


def test_a_warm_sandbox_is_stopped_until_it_is_claimed():
    with Pool(Sandbox(), size=0, warm_size=2) as pool:
        pool.wait_ready()
        until(lambda: stopped() == 2)
        with pool.claim(env={"A": "1"}) as lease:
            assert lease.tier == "warm" and lease.exec("echo $A").stdout == "1\n"


def test_a_reset_is_a_new_fork():
    with Pool(Sandbox(), size=0, reuse="reset") as pool:
        with pool.claim() as first:
            first.run_code("x = open('left', 'w')")
            first.release(warm=True)
        until(lambda: pool.stats().warm)
        with pool.claim() as lease:
            assert lease.tier == "warm"
            assert (
                lease.run_code("import os; os.listdir(), 'x' in globals()").value == "([], False)"
            )


def test_a_pause_that_is_given_up_leaves_the_parents_answers_in_order():
    async def main():
        forks = Forks(lambda frame, fds: [os.close(fd) for fd in fds])
        channel = forks.start(b"", (), lambda: None, 100)
        given_up, awaited, last = (channel.send_signal(signal.SIGSTOP) for _ in range(3))
        given_up.cancel()
        last.cancel()
        for _ in range(2):
            forks.hear(Frame(frames.SIGNAL, [], []))
        assert awaited.done()
        forks.lose()

    asyncio.run(main())


def test_a_slot_that_is_woken_after_its_parent_has_gone_does_not_wait_for_an_answer():
    async def main():
        forks = Forks(lambda frame, fds: [os.close(fd) for fd in fds])
        channel = forks.start(b"", (), lambda: None, 100)
        forks.lose()
        assert channel.send_signal(signal.SIGCONT).done() and not channel.usable

    asyncio.run(main())
