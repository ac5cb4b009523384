"""What a slot can see and do."""

import ast
import errno
import os
import platform
import socket
import stat
from pathlib import Path

import pytest

from support.machine import REPO, pids_of

NAMESPACES = ("user", "mnt", "pid", "net", "ipc", "uts")


def value(lease, code):
    result = lease.run_code(f"import ctypes, os, socket, sys\n{code}")
    assert result.ok, result.error
    return ast.literal_eval(result.value)


def test_each_slot_has_six_namespaces_of_its_own(pool):
    code = f"[os.readlink('/proc/self/ns/' + name) for name in {NAMESPACES}]"
    with pool.claim() as one, pool.claim() as other:
        ours = [os.readlink(f"/proc/self/ns/{name}") for name in NAMESPACES]
        assert len({*value(one, code), *value(other, code), *ours}) == 18


def test_every_process_has_no_capabilities_no_new_privs_and_a_filter(lease):
    first = value(lease, "open('/proc/self/status').read()")
    for status in (first, lease.exec("cat /proc/$PPID/status").stdout):
        fields = dict(line.split(":\t", 1) for line in status.splitlines())
        assert {fields[f"Cap{kind}"] for kind in ("Inh", "Prm", "Eff", "Bnd", "Amb")} == {"0" * 16}
        assert (fields["NoNewPrivs"], fields["Seccomp"]) == ("1", "2")


def test_a_slot_is_never_root_on_the_host(lease):
    for pid in pids_of(lease):
        status = Path(f"/proc/{pid}/status").read_text().splitlines()
        ids = [line.split()[1:] for line in status if line.startswith(("Uid:", "Gid:"))]
        assert "0" not in ids[0] + ids[1]


@pytest.mark.parametrize(
    ("call", "error"),
    [
        ("libc.unshare(0x10000000)", errno.EPERM),
        ("libc.mount(b'x', b'/tmp', b'tmpfs', 0, None)", errno.EPERM),
        ("libc.umount2(b'/proc', 2)", errno.EPERM),
        ("libc.chroot(b'/tmp')", errno.ENOSYS),
        ("libc.ptrace(0, 0, 0, 0)", errno.ENOSYS),
        ("libc.syscall(425, 1, 0)", errno.ENOSYS),  # io_uring_setup
        ("libc.syscall(435, 0, 0)", errno.ENOSYS),  # clone3
        ("libc.splice(0, 0, 1, 0, 1, 0)", errno.ENOSYS),
        ("libc.sendfile(1, os.open(sys.executable, 0), None, 1)", errno.EINVAL),
        ("libc.socket(socket.AF_VSOCK, socket.SOCK_STREAM, 0)", errno.ENOSYS),
        ("libc.socket(socket.AF_NETLINK, socket.SOCK_RAW, 12)", errno.ENOSYS),  # netfilter
        ("libc.sethostname(b'x', 1)", errno.ENOSYS),
    ],
)
def test_the_filter_refuses(lease, call, error):
    code = f"libc = ctypes.CDLL(None, use_errno=True)\n{call}, ctypes.get_errno()"
    assert value(lease, code) == (-1, error)


def test_clone_cannot_make_a_user_namespace(lease):
    clone = {"x86_64": 56, "aarch64": 220}[platform.machine()]
    call = f"ctypes.CDLL(None).syscall({clone}, ctypes.c_long(0x10000011), None, None, None, None)"
    assert value(lease, call) == -1


def test_the_hosts_files_are_out_of_sight(lease, tmp_path):
    (tmp_path / "secret").touch()
    paths = [tmp_path / "secret", REPO / "README.md", "/etc/shadow", "/sys/kernel", "/var/log"]
    assert value(lease, f"[p for p in {list(map(str, paths))} if os.path.lexists(p)]") == []
    assert value(lease, "os.listdir(os.path.expanduser('~')), os.listdir('/.stovetop')") == ([], [])
    assert b"root" not in lease.read_file("../../etc/passwd")


def test_only_its_own_folders_are_writable(lease):
    code = "[p for p in {} if not os.statvfs(p).f_flag & os.ST_RDONLY]"
    system = "('/', '/usr', '/etc', '/dev', '/dev/null', '/proc/sys', sys.base_prefix)"
    assert value(lease, code.format(system)) == []
    own = ["/workspace", "/tmp", "/var/tmp", "/home/user", "/dev/shm"]
    assert value(lease, code.format(own)) == own


def test_the_hosts_environment_is_out_of_sight(monkeypatch, pool_of):
    monkeypatch.setenv("HOST_SECRET", "hunter2")
    lease = pool_of(env={"GIVEN": "yes"}).claim()
    seen = lease.exec("env; cat /proc/[0-9]*/environ /proc/[0-9]*/cmdline").stdout
    assert "GIVEN=yes" in seen and "hunter2" not in seen


def test_a_claims_secret_is_in_no_later_slots_memory(pool_of):
    pool = pool_of()
    secret = os.urandom(12).hex()
    with pool.claim(env={"TOKEN": secret}) as first:
        first.exec(["echo", secret])
        first.run_code(f"print({secret!r}); import os; os._exit(1)")
    search = f"""
memory, found = open('/proc/self/mem', 'rb', 0), False
for line in open('/proc/self/maps').read().splitlines():
    if ' rw' in line:
        start, end = (int(x, 16) for x in line.split()[0].split('-'))
        memory.seek(start)
        found |= {secret[::-1].encode()!r} in memory.read(end - start)[::-1]
found"""
    # It looks for the reverse in reversed memory, so that it does not find its own source.
    assert value(pool.claim(), search) is False


def test_no_host_process_or_descriptor_is_in_sight(lease):
    assert value(lease, "sorted(p for p in os.listdir('/proc') if p.isdigit())") == ["1", "2"]
    links = "[os.readlink(p) for n in range(999) if os.path.lexists(p := f'/proc/self/fd/{n}')]"
    kinds = sorted(link.partition(":")[0] for link in value(lease, links))
    assert kinds == ["/dev/null", "pipe", "pipe", "socket"]


def test_init_cannot_be_read_changed_or_signalled(pool, lease):
    for attempt in (
        "cat /proc/1/environ",
        "cat /proc/1/maps",
        "ls /proc/1/root/",
        "readlink /proc/1/fd/0",
        "echo 1000 > /proc/1/oom_score_adj",
        "echo 0 > /proc/1/coredump_filter",
    ):
        assert not lease.exec(attempt).ok, attempt
    assert lease.run_code("import os\nfor number in range(1, 65): os.kill(1, number)").ok
    with pool.claim() as other:
        assert lease.exec("true").ok and other.exec("true").ok


def test_killing_every_process_in_sight_harms_no_other_slot(pool, lease):
    with pool.claim() as other:
        other.run_code("x = 1")
        assert "SIGKILL" in lease.run_code("import os; os.kill(0, 9)").error
        lease.exec("kill -9 -1")
        assert other.run_code("x").value == "1"
    assert lease.exec("true").ok


def test_the_network_is_loopback_only_unless_it_is_the_hosts(lease, pool_of):
    assert value(lease, "open('/proc/net/route').read().splitlines()[1:]") == []
    with socket.create_server(("127.0.0.1", 0)) as server:
        connect = f"socket.socket().connect_ex(('localhost', {server.getsockname()[1]}))"
        assert value(lease, connect) == errno.ECONNREFUSED
        assert value(pool_of(network="host").claim(), connect) == 0


def test_slots_do_not_share_ports_or_ipc(pool):
    code = """
server = socket.create_server(('127.0.0.1', 8000))
ctypes.CDLL(None).shmget(1234, 4096, 0o3600) >= 0  # fails if the key exists
"""
    with pool.claim() as one, pool.claim() as other:
        assert value(one, code) and value(other, code)


def test_a_mount_is_read_only_unless_asked(pool_of, tmp_path):
    for name in ("in", "out"):
        (tmp_path / name).mkdir(mode=0o700)
    (tmp_path / "in/data").write_text("data")
    mounts = [tmp_path / "in", f"{tmp_path}/in/data:/workspace/one", f"{tmp_path}/out:/out:rw"]
    lease = pool_of(mounts=mounts).claim()
    assert lease.read_file(tmp_path / "in/data") == lease.read_file("one") == b"data"
    assert "Read-only" in lease.exec(["touch", tmp_path / "in/new"]).stderr
    assert lease.exec("echo made > /out/new").ok
    assert (tmp_path / "out/new").read_text() == "made\n"
    assert (tmp_path / "out/new").stat().st_uid == os.getuid()


@pytest.mark.parametrize("target", ["/run/data", "/var/tmp/data", "/home/user/data", "/etc/data"])
def test_a_mount_shows_wherever_it_is_put(pool_of, tmp_path, target):
    (tmp_path / "f").write_text("seen")
    assert pool_of(mounts=[f"{tmp_path}:{target}"]).claim().read_file(f"{target}/f") == b"seen"


def test_a_writable_mount_cannot_be_given_a_set_id_file(pool_of, tmp_path):
    lease = pool_of(mounts=[f"{tmp_path}:/out:rw"]).claim()
    assert not lease.exec("touch /out/a; chmod u+s /out/a").ok
    assert not lease.run_code("import os; os.open('/out/b', os.O_CREAT, 0o2755)").ok
    assert not any(f.stat().st_mode & (stat.S_ISUID | stat.S_ISGID) for f in tmp_path.iterdir())


OPENAT2 = """
import ctypes, os, struct
libc = ctypes.CDLL(None, use_errno=True)
BENEATH = 8
def openat2(start, path, flags, mode=0, resolve=0):
    how = struct.pack("3Q", flags, mode, resolve)
    fd = libc.syscall(ctypes.c_long(437), start, path.encode(), how, ctypes.c_long(24))
    return os.readlink(f"/proc/self/fd/{fd}") if fd >= 0 else ctypes.get_errno()
os.makedirs("a/b"); os.symlink("/etc", "out"); here = os.open(".", os.O_PATH)
"""


@pytest.mark.parametrize("mode", ["ro", "rw"])
def test_openat2_opens_folders_as_tar_does_and_makes_no_set_id_file(pool_of, tmp_path, mode):
    lease = pool_of(mounts=[f"{tmp_path}:/out:{mode}"]).claim()
    assert lease.run_code(OPENAT2).ok
    folder = "os.O_PATH | os.O_DIRECTORY | os.O_CLOEXEC"
    for start, path, resolve, expected in [
        ("here", "a/b", "BENEATH", "/workspace/a/b"),
        ("here", "out", "BENEATH", errno.EXDEV),
        ("here", "none", "BENEATH", errno.ENOENT),
        ("-100", "out", 0, "/etc"),
        ("-100", "../../tmp", 0, "/tmp"),
    ]:
        assert value(lease, f"openat2({start}, {path!r}, {folder}, 0, {resolve})") == expected
    for flags in ("os.O_CREAT | os.O_WRONLY", "os.O_TMPFILE | os.O_WRONLY"):
        assert isinstance(value(lease, f"openat2(-100, '/out/x', {flags}, 0o4755)"), int)
    assert isinstance(value(lease, f"openat2(-100, '/proc/1/root', {folder})"), int)
    assert not list(tmp_path.iterdir())


@pytest.mark.root
def test_under_root_a_public_folder_keeps_its_private_files(pool_of, tmp_path):
    tmp_path.chmod(0o755)
    (tmp_path / "key").touch(mode=0o600)
    assert (
        "Permission denied"
        in pool_of(mounts=[f"{tmp_path}:/in"]).claim().exec("cat /in/key").stderr
    )


def test_the_state_folder_is_hidden_even_inside_a_mount(monkeypatch, pool_of, tmp_path):
    monkeypatch.setenv("STOVETOP_STATE_DIR", str(tmp_path / "state"))
    lease = pool_of(workspace=tmp_path, mounts=[tmp_path, f"{tmp_path}:/all:rw"]).claim()
    (tmp_path / "state/token").touch()
    result = lease.exec(["find", "state", "/all/state", tmp_path / "state", "-mindepth", "1"])
    assert (result.ok, result.stdout) == (True, "")
