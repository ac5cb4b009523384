import asyncio
import contextlib

from stovetop.backends.pod import election
from stovetop.backends.pod.api import Api


def test_of_two_replicas_that_leave_together_exactly_one_is_the_last(
    cluster, namespace, monkeypatch
):
    """The second leaves before, while and after it takes over from the first."""
    monkeypatch.setattr(election, "_HANDOVER", 0.15)

    async def last_ones(api, name, gap):
        both = []
        for us in "ab":
            both.append(election.Election(api, namespace, {"name": name}, us, lambda: None))
            await both[-1].settled()
        first = asyncio.create_task(both[0].resign(is_alone=False))
        await asyncio.wait([first], timeout=gap)
        count = await both[1].resign(is_alone=False) + await first
        await asyncio.gather(*(each.close() for each in both))
        return count

    async def main():
        async with contextlib.aclosing(Api(cluster.kubeconfig)) as api:
            return [await last_ones(api, f"e{step}", step / 2000) for step in range(40)]

    assert asyncio.run(main()) == [1] * 40
