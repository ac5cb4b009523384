"""This replica among the others: whether it leads, and what its engine must hear of them."""

import asyncio
import contextlib
import json
import logging
import os
import socket

from ...errors import DaemonError, StovetopError
from .. import Replica
from . import collector, record
from .election import Election
from .handle import Standing
from .record import Record
from .supply import Supply

log = logging.getLogger("stovetop")


class Replicas:
    def __init__(self, supply: Supply) -> None:
        self.supply = supply
        self._ledger = ledger = supply.ledger
        self._replica: Replica | None = None  # while the template is in force
        self._collecting: asyncio.Task[None] | None = None
        self._resigning: asyncio.Task[None] | None = None
        self._expected: str | None = None
        # Each template has its own leader, so replicas can change over one at a time.
        metadata = record.marks(pool=supply.pool, template=supply.template_hash)
        metadata["name"] = f"stovetop-{supply.pool}-{supply.template_hash}"
        us = f"{socket.gethostname()}_{os.urandom(4).hex()}"
        self.election = Election(ledger.api, ledger.namespace, metadata, us, self._see_election)
        supply.on_record, supply.on_free = self._see_pod, self._offer

    def attach(self, replica: Replica) -> None:
        self._replica = replica
        for each in list(self._ledger.records.values()):
            self._adopt(each)
            if each.name in self.supply.unwanted and Standing.of(each).is_anyones:
                self._ledger.spawn(self._end(each))
        self._see_election()

    def retire(self) -> None:
        self._replica = None
        self._lead(False)
        self._resigning = self._resigning or asyncio.create_task(self._resign())

    def tell_expected(self, count: int, within: float) -> None:
        async def tell() -> None:
            with contextlib.suppress(StovetopError):
                await self.election.annotate(record.marks(expected=told)["annotations"])

        if self.supply.is_shared and not self.election.leads:
            told = self._expected = json.dumps([count, within, os.urandom(4).hex()])
            self._ledger.spawn(tell())

    async def look_for(self, lease: str) -> None:
        await self._ledger.look_for(lease)
        for each in list(self._ledger.records.values()):
            if each.lease == lease and each.holder:
                if not self._replica:
                    raise DaemonError("this replica is stopping; ask another")
                self._adopt(each)

    async def close(self) -> None:
        self.retire()
        assert self._resigning
        await self._resigning
        await self.election.close()

    def _see_election(self) -> None:
        if not (replica := self._replica):
            return
        election = self.election
        # A pool that no other process knows of has its mandate only to show that it is alive.
        self._lead(election.leads or not self.supply.is_shared)
        self._offer()
        replica.follow(not self.supply.leads and bool(election.leader))
        told = record.note(election.mandate, "expected") if election.mandate else None
        was, self._expected = self._expected, told
        if told and was is not None and told != was and election.leads:
            with contextlib.suppress(ValueError, TypeError):
                count, within, _ = json.loads(told)
                replica.hear_expected(int(count), float(within))

    def _lead(self, leads: bool) -> None:
        if leads == self.supply.leads:
            return
        self.supply.leads = leads
        self.supply.roll_outdated()
        if self._collecting:
            self._collecting.cancel()
        if leads:
            api, namespace, mirror = self._ledger.api, self._ledger.namespace, self._ledger.mirror
            work = collector.collect(api, namespace, lambda: mirror.sound_since)
            self._collecting = asyncio.create_task(work)

    def _see_pod(self, was: Record | None, now: Record) -> None:
        if not self._replica:
            return
        if now.holder and not (was and was.lease == now.lease):
            if was and self._is_foreign(now):
                self._replica.count_claim(now.holder)
            self._adopt(now)
        self._offer()

    def _adopt(self, leased: Record) -> None:
        if self._replica and leased.holder and self._is_foreign(leased):
            self._replica.adopt(leased.holder, lambda: self.supply.visit(leased))

    def _is_foreign(self, leased: Record) -> bool:
        return record.note(leased.pod, "replica") != self.supply.replica

    def _offer(self) -> None:
        if self._replica:
            self._replica.offer(len(self.supply.free()))

    async def _resign(self) -> None:
        """Leave the election. The last replica to leave takes the idle pods with it."""
        try:
            if await self.election.resign(is_alone=not self.supply.is_shared):
                await asyncio.gather(*map(self._end, self.supply.stock()))
                await self.election.abolish()
        except StovetopError as error:
            log.warning("stovetop: idle pods are left to be collected: %s", error)

    async def _end(self, idle: Record) -> None:
        provided = Standing.of(idle)._asdict()
        await self._ledger.run_with_retries(lambda: self._ledger.end(idle.name, provided))
