"""A socket in front of an engine's, or of an address, which can hang, delay or refuse."""

import asyncio
import contextlib
import threading


class Relay:
    def __init__(self, listener, engine, tls=None):
        self.delays = {}  # seconds, for a request that has these bytes
        self.refusal = lambda request: None  # The engine's words, to answer in its place.
        self._listener, self._tls = listener, tls
        if isinstance(engine, tuple):
            self._open = lambda: asyncio.open_connection(*engine)
        else:
            self._open = lambda: asyncio.open_unix_connection(engine.host.removeprefix("unix://"))
        self._started = threading.Event()
        self._thread = threading.Thread(target=lambda: asyncio.run(self._serve()))

    def __enter__(self):
        self._thread.start()
        self._started.wait()
        return self

    def __exit__(self, *exc_info):
        self._loop.call_soon_threadsafe(self._stop.set)
        self._thread.join()

    def hang(self):
        """Pass nothing on until `recover`, as an engine that has been stopped."""
        asyncio.run_coroutine_threadsafe(self._hang(), self._loop).result()

    def recover(self):
        self._loop.call_soon_threadsafe(self._flowing.set)

    async def _hang(self):
        self._flowing.clear()

    async def _serve(self):
        self._loop = asyncio.get_running_loop()
        self._stop, self._flowing = asyncio.Event(), asyncio.Event()
        self._flowing.set()
        server = await asyncio.start_server(self._connect, sock=self._listener, ssl=self._tls)
        self._started.set()
        await self._stop.wait()
        server.close()

    async def _connect(self, reader, writer):
        with contextlib.suppress(asyncio.CancelledError), contextlib.closing(writer):
            far_reader, far_writer = await self._open()
            with contextlib.closing(far_writer):
                await asyncio.gather(
                    self._pass(reader, far_writer, back=writer), self._pass(far_reader, writer)
                )

    async def _pass(self, reader, writer, back=None):
        with contextlib.suppress(OSError):
            while data := await reader.read(65536):
                await self._flowing.wait()
                await asyncio.sleep(sum(s for words, s in self.delays.items() if words in data))
                if back and (said := self.refusal(data)):
                    back.write(
                        b"HTTP/1.1 500 No\r\nContent-Length: %d\r\n\r\n%s" % (len(said), said)
                    )
                    continue
                writer.write(data)
                await writer.drain()
        writer.close()
