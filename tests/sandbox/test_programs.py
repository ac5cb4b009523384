"""Ordinary programs find in a slot what they need of the machine, and the slot's own limits."""

import hashlib
import os
import subprocess
from pathlib import Path
from textwrap import dedent

import pytest

from stovetop import Pool, Sandbox
from stovetop.backends.sandbox import conffiles
from support.machine import python, system_program

MEMORY = 384 << 20
SEEN = """
import os
memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGESIZE")
total = int(open("/proc/meminfo").read().split()[1]) * 1024
seen = memory, total, os.cpu_count(), len(os.sched_getaffinity(0))
"""
GARBAGE = """
public class Garbage {
    public static void main(String[] args) {
        var kept = new byte[3000][];
        for (int i = 0; i < 200000; i++) kept[i % kept.length] = new byte[10000];
        var runtime = Runtime.getRuntime();
        System.out.println(runtime.availableProcessors() + " " + runtime.maxMemory());
    }
}
"""


@pytest.fixture(scope="module")
def pool(sandboxes):
    with Pool(Sandbox(memory=MEMORY, warmup=SEEN + "warming = seen"), size=0) as pool:
        yield pool


def output(lease, command):
    result = lease.exec(command)
    assert result.ok, result
    return result.stdout


def test_code_commands_and_warmup_see_the_slots_memory_and_cpus(lease):
    expected = (MEMORY, MEMORY, 1, 1)
    assert lease.run_code(SEEN + "warming, seen").value == repr((expected, expected))
    assert output(lease, ["python", "-c", SEEN + "print(seen)"]) == f"{expected}\n"
    assert "CPU(s): 1 " in " ".join(output(lease, [system_program("lscpu")]).split())


def test_a_slot_is_shown_no_more_than_the_machine_has_and_is_pinned_to_nothing(lease, pool_of):
    ours = os.sched_getaffinity(0)
    assert lease.run_code("import os; os.sched_getaffinity(os.getpid())").value == repr(ours)
    large = pool_of(memory=1 << 50, cpus=10_000).claim()
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGESIZE")
    assert large.run_code(SEEN + "seen").value == repr((memory, memory, len(ours), len(ours)))
    assert output(large, "nproc") == f"{len(ours)}\n"


def test_the_kernel_still_refuses_a_bad_call_that_the_broker_sees(lease):
    calls = "libc.sysinfo(None), libc.sched_getaffinity(0, 1, b'x'), libc.rename(None, None)"
    assert (
        lease.run_code(f"import ctypes; libc = ctypes.CDLL(None); {calls}").value == "(-1, -1, -1)"
    )


def test_node_sizes_its_heap_for_the_slot(lease):
    code = "[os.totalmem(), v8.getHeapStatistics().heap_size_limit, os.availableParallelism()]"
    seen = output(lease, [system_program("node"), "-p", f"{code}.join(' ')"])
    total, heap, cpus = map(int, seen.split())
    assert (total, cpus) == (MEMORY, 1) and heap < MEMORY


@pytest.mark.slow
def test_java_sizes_its_heap_for_the_slot_and_prints_nothing_of_it(lease):
    lease.write_file("Garbage.java", GARBAGE)
    result = lease.exec(f"{system_program('javac')} Garbage.java && java Garbage")
    assert (result.exit_code, result.stderr) == (0, "")
    cpus, heap = map(int, result.stdout.split())
    assert cpus == 1 and heap < MEMORY


@pytest.mark.slow
def test_chromium_renders_a_page_or_is_told_what_an_rlimit_needs(pool_of):
    def render(pool, timeout):
        lease = pool.claim()
        lease.write_file("a.html", "<script>document.write(6 * 7)</script>")
        flags = ["--headless", "--no-sandbox", "--disable-gpu", "--dump-dom"]
        return lease.exec([system_program("chromium"), *flags, "a.html"], timeout=timeout)

    if (pool := pool_of()).stats().limits["memory"] == "rlimit":
        # It starts the page again for ever, so the hint comes with a timeout.
        errors = (render(pool, timeout).error for timeout in (3, 10, 60))
        assert any('Set it to "4GiB"' in error for error in errors)
        pool = pool_of(memory="4GiB")
    assert "</script></head><body>42" in render(pool, None).stdout


def test_sys_shows_only_cpus_and_etc_nothing_that_names_the_host(lease):
    assert output(lease, "find /sys -maxdepth 3 -mindepth 3") == "/sys/devices/system/cpu\n"
    names = "machine-id shadow fstab resolv.conf subuid mailname environment ssh/ssh_host_*"
    assert lease.exec(f"cd /etc; ls -d {names}").stdout == ""


def test_of_etc_only_what_is_as_its_package_shipped_it_is_shown(tmp_path):
    def put(path, text, mode=0o644):
        (file := tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        file.write_text(text)
        file.chmod(mode)
        return f"/{path} {hashlib.md5(text.encode()).hexdigest()}"

    listed = [
        put(f"etc/app/{name}", "shipped") for name in ("as is.conf", "edited", "gone", "ours")
    ]
    listed += [put("etc/app/closed", "shipped", 0o640), put("etc/shut/file", "shipped")]
    put("var/lib/dpkg/status", "Package: app\nConffiles:\n" + "".join(f" {e}\n" for e in listed))
    put("etc/app/edited", "password")
    put("etc/app/added", "password")
    (tmp_path / "etc/app/gone").unlink()
    (tmp_path / "etc/shut").chmod(0o750)
    template = put("etc/app/from-template", "template").split()[1]
    put("etc/app/generated", "password")
    put("var/lib/dpkg/info/app-common.md5sums", f"{template}  usr/share/app/template\n")
    put("var/lib/ucf/registry", "app-cli \t /etc/app/from-template\napp \t /etc/app/generated\n")
    (enabled := tmp_path / "etc/app/enabled").mkdir()
    for name, to in [("20-as is.conf", "as is.conf"), ("customer", "as is.conf"), ("added",) * 2]:
        (enabled / name).symlink_to(f"../{to}")

    files, links = conffiles.as_shipped(str(tmp_path), ["/etc/app/ours"])
    assert files == ["/etc/app/as is.conf", "/etc/app/from-template"]
    assert links == {"/etc/app/enabled/20-as is.conf": "../as is.conf"}
    assert conffiles.as_shipped(str(tmp_path / "no dpkg"), []) == ([], {})


@pytest.fixture
def project(tmp_path):
    script = """
        mkdir -p docs/deep/er empty frozen/in other && echo a > docs/a && echo b > docs/deep/er/b
        echo c > frozen/in/c && ln -s a docs/link && chmod 750 docs/deep && chmod 755 docs/a
        touch -d 2020-01-01 docs/a docs/deep && chmod 555 frozen/in frozen
    """
    (folder := tmp_path / "project").mkdir()
    subprocess.run(["sh", "-ec", script], cwd=folder, check=True)
    return folder


def listing(folder):
    return f"cd {folder} && find . -mindepth 1 -printf '%p %y %m %T@ %l\\n' | sort"


def test_a_folder_of_the_workspace_or_of_warmup_can_be_renamed(pool_of, project, has_git):
    subprocess.run("git init -q . && git add .", shell=True, cwd=project, check=True)
    pool = pool_of(workspace=project, warmup="import os; os.makedirs('/tmp/seed/x')")
    lease = pool.claim()
    docs, frozen = output(lease, listing("docs")), output(lease, listing("frozen"))
    assert output(lease, "git mv docs guide && git status -s guide/a") == "A  guide/a\n"
    assert output(lease, listing("guide")) == docs
    code = """
        import ctypes, os
        os.rename("frozen/", "/workspace/thawed")
        os.rename("empty", "full", src_dir_fd=os.open(".", 0), dst_dir_fd=os.open("other", 0))
        os.rename("/tmp/seed", "/tmp/grown")
        assert ctypes.CDLL(None).renameat2(-100, b"guide", -100, b"other", 2) == 0  # an exchange
        sorted(os.listdir()), os.listdir("guide"), os.listdir("/tmp/grown")
    """
    assert (
        lease.run_code(dedent(code)).value
        == "(['.git', 'guide', 'other', 'thawed'], ['full'], ['x'])"
    )
    assert (output(lease, listing("other")), output(lease, listing("thawed"))) == (docs, frozen)
    assert output(pool.claim(), listing("docs")) == docs and (project / "docs/a").exists()


def test_folders_can_be_renamed_by_many_threads_at_once(pool_of, project):
    for number in range(16):
        (project / f"many/{number}/sub").mkdir(parents=True)
    code = """
        import concurrent.futures, glob, os
        with concurrent.futures.ThreadPoolExecutor(16) as threads:
            list(threads.map(lambda n: os.rename(f"many/{n}", f"other/{n}"), range(16)))
        os.listdir("many"), len(glob.glob("other/*/sub"))
    """
    assert pool_of(workspace=project).claim().run_code(dedent(code)).value == "([], 16)"


def test_a_rename_that_a_signal_interrupts_is_told_what_prevents_that(pool_of, project):
    lease = pool_of(workspace=project).claim()
    lease.run_code("import os, signal; signal.signal(signal.SIGALRM, lambda *_: None)")
    code = """
        signal.setitimer(signal.ITIMER_REAL, 50e-6, 50e-6)
        try:
            for _ in range({}):
                os.rename("docs/a", "docs/a")
        finally:
            signal.setitimer(signal.ITIMER_REAL, 0)
    """
    assert "siginterrupt" in lease.run_code(dedent(code).format(10**9)).error
    lease.run_code("signal.siginterrupt(signal.SIGALRM, False)")
    assert lease.run_code(dedent(code).format(200)).ok


def test_a_rename_that_does_not_fit_on_the_disk_says_so_and_loses_nothing(
    pool_of, project, overlays
):
    (project / "docs/deep/large").write_bytes(b"x" * (2 << 20))
    lease = pool_of(workspace=project, disk="1MiB").claim()
    before = output(lease, listing("docs"))
    assert "No space left" in lease.run_code("import os; os.rename('docs', 'guide')").error
    assert output(lease, listing("docs")) == before


def test_a_rename_uncovers_nothing_that_a_mount_hides(monkeypatch, pool_of, project, overlays):
    monkeypatch.setenv("STOVETOP_STATE_DIR", str(project / "docs/deep"))
    lease = pool_of(workspace=project).claim()
    for old in ("docs", "docs/deep"):
        assert not lease.run_code(f"import os; os.rename({old!r}, 'guide')").ok
    assert output(lease, "ls -A docs/deep; cat docs/a") == "a\n"
    assert Path(project, "docs/deep/er/b").exists()


def test_where_there_can_be_no_broker_slots_work_and_make_no_set_id_file(tmp_path):
    source = """
        import sys, pyseccomp
        from stovetop import Pool, Sandbox
        taken = pyseccomp.SyscallFilter(pyseccomp.ALLOW)
        taken.add_rule(pyseccomp.NOTIFY, "acct")
        taken.load()
        lease = Pool(Sandbox(warmup="import ctypes, os", mounts=[f"{sys.argv[1]}:/out:rw"])).claim()
        how = b"".join(n.to_bytes(8, sys.byteorder) for n in (0o101, 0o4755, 0))
        opened = f"ctypes.CDLL(None).syscall(437, -100, b'/out/x', {how}, 24)"
        print(lease.run_code(f"{opened}, os.sysconf('SC_PHYS_PAGES')").value)
    """
    with python(source, tmp_path) as host:
        assert host.stdout.read() == f"(-1, {os.sysconf('SC_PHYS_PAGES')})\n"
    assert not list(tmp_path.iterdir())
