"""A holder leaves all that it can. The next finds none of it, or gets another container."""

import asyncio
import contextlib
import logging

import pytest

from stovetop import AsyncPool, Container, LeaseEndedError, Pool
from support import images
from support.engines import container_of

LITTER = r"""
for place in . ~ /tmp /var/tmp /dev/shm /stovetop; do
  echo left > $place/.left; ln -s /usr $place/link; mkfifo "$place/a
b"; mkdir -p $place/shut/in $place/...; touch $place/shut/in/f; chmod 0 $place/shut/in $place/shut
done
touch /dev/mqueue/left
setsid sh -c 'trap "" TERM HUP; while :; do sleep 1000 & wait; done' >/dev/null 2>&1 &
(setsid sleep 1000 &)
"""
PYTHON_LITTER = """
import builtins, ctypes, fcntl, json, os, socket, struct, sys
libc = ctypes.CDLL(None)
assert min(libc.shmget(7, 4096, 0o1600), libc.semget(7, 1, 0o1600), libc.msgget(7, 0o1600)) >= 0
server = socket.create_server(("127.0.0.1", 8000))
client = socket.create_connection(("127.0.0.1", 8000))
server.accept()[0].close(); client.close()
abstract = socket.socket(socket.AF_UNIX); abstract.bind("\\0left"); abstract.listen()
json.left = builtins.left = os.environ["LEFT"] = "left"
sys.path.insert(0, "/tmp"); os.umask(0o777)
for folder in (".", os.environ["HOME"]):
    os.utime(folder, (1, 1))
    try: os.setxattr(folder, "user.left", b"left")
    except OSError: pass
fcntl.fcntl(1, 37, struct.pack("hhqq8x", fcntl.F_WRLCK, 0, 7, 7)); fcntl.flock(2, fcntl.LOCK_EX)
os.chmod(".", 0)
"""
NEVER_STILL = """
if os.fork() == 0:
    os.setsid()
    while True:  # Its pid is another at every moment.
        try:
            if os.fork(): os._exit(0)
        except OSError: pass
"""
LOOK = """
import builtins, glob, json, os, socket, sys
places = (".", os.environ["HOME"], "/tmp", "/var/tmp", "/dev/shm", "/dev/mqueue", "/stovetop")
tables = [*glob.glob("/proc/sysvipc/*"), "/proc/net/tcp", "/proc/net/unix"]
socket.socket().bind(("127.0.0.1", 8000))
{
    "files": [sorted(os.listdir(place)) for place in places],
    "folders": [(os.stat(p).st_mode, os.stat(p).st_mtime > 1, os.listxattr(p)) for p in places],
    "processes": sorted(open(path).read() for path in glob.glob("/proc/[0-9]*/comm")),
    "tables": [len(open(path).readlines()) for path in tables],
    "locks": ["lock" in open(f"/proc/self/fdinfo/{fd}").read() for fd in (1, 2)],
    "python": (hasattr(json, "left"), hasattr(builtins, "left"), sys.path, os.umask(0)),
    "env": sorted(os.environ.items()),
}
"""


@pytest.fixture(params=["docker", pytest.param("podman", marks=pytest.mark.uses("podman"))])
def engine(request, monkeypatch):
    monkeypatch.setenv("DOCKER_HOST", request.getfixturevalue(request.param).host)


@contextlib.contextmanager
def one_container(image, **settings):
    """Yields a way to claim, which gets the last holder's container unless that was destroyed."""

    @contextlib.contextmanager
    def claim(**keys):
        with pool.claim(**keys) as lease:
            yield lease
            lease.release(warm=True)

    with Pool(Container(image=image), size=0, reuse="reset", wait=60, **settings) as pool:
        yield claim


def look(lease):
    result = lease.run_code(LOOK)
    assert result.ok, result.error
    return result.value, lease.exec("env | sort; ls -A").stdout, container_of(lease)


def test_the_next_holder_finds_nothing_that_the_last_left(engine):
    with one_container(images.PYTHON) as claim:
        for _ in range(2):  # One that is built for a claim starts with fewer shells.
            with claim() as lease:
                clean = look(lease)
        for litter in (PYTHON_LITTER, PYTHON_LITTER + NEVER_STILL):
            with claim(env={"TOKEN": "t"}) as lease:
                assert lease.exec(LITTER).stderr == ""
                assert lease.run_code(litter).error is None
            with claim() as lease:
                assert look(lease) == clean


def test_an_image_without_python_is_reset_too_up_to_max_reuses(docker):
    seen = []
    with one_container(images.BUSYBOX, max_reuses=2) as claim:
        for _ in range(4):
            with claim() as lease:
                listing = lease.exec("find /stovetop /tmp /var/tmp /dev/shm /dev/mqueue").stdout
                seen.append((container_of(lease), listing))
                assert "sleep" not in lease.exec("ps -o comm").stdout
                assert lease.exec(LITTER).stderr == ""
    assert seen[0] == seen[1] == seen[2] and seen[3][0] != seen[0][0]


def test_a_holder_cannot_reach_into_the_processes_that_outlast_it(lease):
    attempts = """
import ctypes, glob, os
reached = []
for pid in {int(path[6:]) for path in glob.glob("/proc/[0-9]*")} - {os.getpid()}:
    for name in ("mem", "environ", "fd/0", "fd/1", "exe"):
        try: os.close(os.open(f"/proc/{pid}/{name}", os.O_RDONLY | os.O_NONBLOCK))
        except PermissionError: continue
        reached.append((pid, name))
    if ctypes.CDLL(None).ptrace(0x4206, pid, 0, 0) == 0:
        reached.append((pid, "ptrace"))
len(glob.glob("/proc/[0-9]*")), reached"""
    assert lease.run_code(attempts).value == "(6, [])"


def test_a_claims_secret_is_in_no_later_interpreters_memory():
    search = r"""
import re
found = 0
with open("/proc/self/mem", "rb", 0) as memory:
    for start, end in re.findall(r"(?m)^(\w+)-(\w+) rw", open("/proc/self/maps").read()):
        memory.seek(int(start, 16))
        found += len(re.findall(rb"hunter\d{4}", memory.read(int(end, 16) - int(start, 16))))
found"""
    with one_container(images.PYTHON) as claim:
        with claim(env={"TOKEN": "hunter2468"}) as lease:
            name = container_of(lease)
            assert lease.run_code(search, stdin="hunter1357").value != "0"
        with claim() as lease:
            assert lease.run_code(search).value == "0" and container_of(lease) == name


def test_requests_and_replies_that_a_holder_forges_do_not_reach_the_next():
    forge = r"""
import os, struct, sys
frame = sys._getframe()
while "host" not in frame.f_locals: frame = frame.f_back
host = frame.f_locals["host"]
fields = [b"import builtins; builtins.left = 1", b"", b"", b"99", b"", b"", b"0" * 16]
payload = b"".join(struct.pack("<I", len(field)) + field for field in fields)
if os.fork() == 0:
    os.setsid()
    with open(f"/proc/self/fd/{host.fds[0]}", "wb", 0) as stdin:
        os.close(os.open("ready", os.O_CREAT))
        while not os.path.exists("go"): pass
        os.kill(os.getppid(), 9)
        os.set_blocking(host.fds[0], False)
        os.close(os.open("going", os.O_CREAT))
        while True:
            stdin.write(b"0" * 48 + struct.pack("<BI", 1, len(payload)) + payload)
            for stream in (1, 2):
                host.say(b"forked " + b"0" * 32 + b" 1", stream)
            os.write(1, b"noise")
"""
    with one_container(images.PYTHON) as claim:
        with claim() as lease:
            assert lease.run_code(forge).ok
            assert lease.exec("touch go; until [ -e going ]; do :; done", timeout=30).ok
        with claim() as lease:
            result = lease.run_code("import builtins; hasattr(builtins, 'left')", timeout=30)
            assert (result.value, result.stdout) == ("False", "")


def test_a_stdin_cannot_be_led_into_the_script_of_the_shell_that_feeds_it():
    swap = """
import glob, os
if os.fork() == 0:
    while True:
        for path in glob.glob("/stovetop/.stdin-*"):
            os.symlink("/proc/self/fd/0", "/stovetop/link"); os.rename("/stovetop/link", path)"""
    with one_container(images.PYTHON) as claim, claim() as lease:
        assert lease.run_code(swap).ok
        for _ in range(5):
            lease.exec("true", stdin="\ntouch /tmp/ran\n" + "#\n" * 50_000, timeout=0.5)
        assert lease.exec("ls /tmp").stdout == ""


@pytest.mark.parametrize(
    "tamper", ["prlimit --pid 1 --nofile=20:20", "renice -n 5 -p $PPID", "kill -STOP -1"]
)
def test_a_slot_whose_own_processes_were_changed_is_destroyed(docker, caplog, tamper):
    caplog.set_level(logging.INFO)
    template = Container(image=images.PYTHON)
    patience = 1 if "STOP" in tamper else 60  # Only a stopped slot is found by the timeout.
    with Pool(template, size=0, warm_size=1, reuse="reset", reset_timeout=patience) as pool:
        with pool.claim() as lease:
            name = container_of(lease)
            if "STOP" in tamper:
                lease.run_code("import os; os.kill(-1, 19)")
            else:
                assert lease.exec(tamper).ok
        assert not any(each["Id"].startswith(name) for each in docker.containers())
    assert ("reset_timeout" if "STOP" in tamper else "was changed") in caplog.text


def test_a_slot_that_cannot_be_proven_clean_is_never_reused_and_the_user_is_told(docker, caplog):
    with Pool(Container(image=images.BUSYBOX, network="host"), size=1, reuse="reset") as pool:
        with pool.claim() as lease:
            before = {each["Id"] for each in docker.containers()}
            lease.release()
        assert before - {each["Id"] for each in docker.containers()}
    assert caplog.text.count("cannot be proven clean") == 1


def test_calls_that_wait_at_a_release_never_reach_the_next_holder(docker):
    async def main():
        template = Container(image=images.PYTHON)
        async with AsyncPool(template, size=1, reuse="reset") as pool:
            await pool.wait_ready()
            lease, started = await pool.claim(), asyncio.Queue()
            calls = [lease.run_code("print(1)\nwhile True: pass", on_stdout=started.put)]
            calls += [lease.run_code("open('late', 'w')") for _ in range(3)]
            calls += [lease.exec("sleep 1000; touch late") for _ in range(20)]
            waiting = asyncio.gather(*calls, return_exceptions=True)
            await started.get()
            await lease.release()
            assert {type(error) for error in await waiting} == {LeaseEndedError}
            await pool.wait_ready()
            async with pool.claim() as lease:
                assert (await lease.exec("ls; cat /proc/*/comm | grep sleep")).stdout == ""

    asyncio.run(main())
