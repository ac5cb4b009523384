"""`run_code(rich=True)`: a cell's syntax, its magics and its event loop."""

import re

import pytest

from stovetop import Pool, Sandbox
from support.daemon import until

TIME = r"[\d.]+ [nμm]?s"


@pytest.fixture(scope="module")
def pool(sandboxes, interpreter):
    with Pool(Sandbox(python=interpreter), size=1) as pool:
        yield pool


@pytest.mark.parametrize(
    ("code", "printed", "value"),
    [
        ("name = 'a b'\n!echo {name} $name ${HOME} {other}", "a b a b /home/user {other}\n", None),
        ("for n in (1, 2):\n    !echo $n \\\n      more\nn", "1 more\n2 more\n", "2"),
        ("text = '''\n!kept\n%kept'''\n!true\ntext", "", "'\\n!kept\\n%kept'"),
        ("(7\n% 4)", "", "3"),
        ("%matplotlib inline\n%cd /tmp\n!pwd", "/tmp\n", None),
        ("%%bash\necho $((6 * 7))\necho done", "42\ndone\n", None),
        ("\n    x = 6\n    if x:\n        x *= 7\n    x\n", "", "42"),
        ("import asyncio\nx = await asyncio.sleep(0, 6)\nawait asyncio.sleep(0, x * 7)", "", "42"),
        ("'é'; print(1) or 2;  # silenced", "1\n", None),
        ("1  # not;", "", "1"),
        ("%%bash -e\necho 0755 \\'\nfalse || exit 0\necho no", "0755 '\n", None),
        ("d = {'k': 1}; HOME = 2\n!echo {d['k']} {len(d)} '$HOME' {x,y}", "1 1 $HOME x y\n", None),
        ("!mkdir 'a b'\n%cd 'a b'\n!pwd", "/workspace/a b\n", None),
        ("import asyncio as a\ntask = a.create_task(a.sleep(0, 1))\nawait task", "", "1"),
        ("out = !echo a; echo b >&2; exit 3\nout, out.s, _exit_code", "", "(['a', 'b'], 'a b', 3)"),
        ("!!echo a", "", "['a']"),
        ("%env A=b c\n!echo $A\n%env A", "env: A=b c\nb c\n", "'b c'"),
        ("%mkdir a\n%cd a\nthere = %pwd\n%cd -\n%ls\nthere", "a\n", "'/workspace/a'"),
        ("pwd", "", "'/workspace'"),
        ("ls = 1\nls", "", "1"),
        ("%%python\nprint(__name__)", "__main__\n", None),
        ("%%script false --no-raise-error\nskipped", "", None),
        ("a = b = 1\n%who\n%reset -f\n%who", "a\tb\n\n", None),
        ("%config InlineBackend.figure_format = 'retina'", "", None),
        ("def f(): pass\nf??", "def f(): pass\n", None),
    ],
)
def test_a_cell_has_a_notebooks_syntax(cell, code, printed, value):
    result = cell(code)
    assert (result.stdout, result.value) == (printed, value)


def test_a_cells_errors_keep_their_lines_and_plain_code_has_no_magics(cell):
    run = cell.lease.run_code
    assert "line 4, in <module>\n    1 / 0" in run("!echo \\\n a\n\n1 / 0", rich=True).error
    error = run("\n%%time\n\n1 / 0", rich=True).error
    assert "line 4, in <module>\n    1 / 0" in error and error.count("  File ") == 2
    assert "exited with code 3" in run("%%bash\nexit 3", rich=True).error
    assert "SyntaxError" in run("!ls").error and "SyntaxError" in run("!ls\n1 +", rich=True).error


@pytest.mark.parametrize(
    ("code", "says"),
    [
        ("%sql select 1", "there is no %sql here; a cell has !COMMAND, %autoreload"),
        ("%%sql\nselect 'a", "there is no %%sql here"),
        ("rows = %sql select 1", "there is no %sql here"),
        ("%load_ext sql", "there is no `%load_ext sql` here"),
        ("%%writefile\ntext", "%%writefile needs one file name"),
        ("%%capture --all\n1", "%%capture has no option --all"),
        ("%run other.ipynb", "%run takes [-i] FILE.py"),
    ],
)
def test_a_magic_that_is_unknown_or_misused_is_named(lease, code, says):
    assert says in lease.run_code(code, rich=True).error.splitlines()[-1]


def test_underscores_are_the_last_values_unless_the_code_has_its_own(cell):
    for code in ("1", "2", "None", "0;", "3"):
        cell(code)
    assert cell("_, __, ___").value == "(3, 2, 1)"
    cell("_ = 'mine'; 4")
    assert cell("_").value == "'mine'"
    cell("del _; import gettext; gettext.install('none'); 5")
    assert cell("_('kept')").value == "'kept'"


def test_time_runs_its_code_in_the_cells_variables_and_gives_its_value(cell):
    report = f"CPU times: user {TIME}, sys: {TIME}, total: {TIME}\nWall time: {TIME}\n"
    result = cell("%%time\nimport asyncio\nx = await asyncio.sleep(0, 6)\n!echo hi\nx * 7")
    assert re.fullmatch(f"hi\n{report}", result.stdout) and result.value == "42"
    assert cell("def f(y):\n    z = %time x + y\n    return z\n%time w = f(1)\nw").value == "7"


def test_timeit_repeats_its_code(cell):
    result = cell("%%timeit -n 3 -r2 -o step = 1\nimport sys; sys.argv.append(step)")
    wanted = rf"{TIME} ± {TIME} per loop \(mean ± std. dev. of 2 runs, 3 loops each\)\n"
    assert re.fullmatch(wanted, result.stdout)
    assert cell("import sys; len(sys.argv), _.best <= _.worst").value == "(7, True)"


def test_writefile_keeps_its_text_as_it_is(cell):
    text = "  it's {name} $name \\d é \\\n!kept\n\n%%kept"
    cell("name = 'a b'")
    first = cell(f'%%writefile "{{name}}.txt"\n{text}')
    assert (first.stdout, first.stderr) == ("Writing a b.txt\n", "")
    assert cell("%%writefile -a 'a b.txt'\nmore\n").stdout == "Appending to a b.txt\n"
    assert cell.lease.read_file("a b.txt").decode() == f"{text}\nmore\n"


def test_capture_hides_output_and_displays_until_they_are_asked_for(cell):
    result = cell("%%capture kept\nprint('a')\n!echo b; echo c >&2\n[1]")
    assert (result.stdout, result.stderr, result.displays) == ("", "", ())
    assert not cell.lease.run_code("%%capture\n1 / 0", rich=True).ok
    result = cell("kept.show(); kept.stderr")
    assert (result.stdout, result.stderr, result.value) == ("a\nb\n", "c\n", r"'c\n'")
    assert result.displays[0] == {"application/json": "[1]", "text/plain": "[1]"}


def test_markup_is_a_display(cell):
    assert cell("%%html\n<b>a</b>").displays[0]["text/html"] == "<b>a</b>"


def test_run_leaves_a_scripts_variables_in_the_cell(cell):
    cell.lease.write_file("sub/beside.py", "n = 1")
    cell.lease.write_file("sub/a.py", "import sys, beside\ngot = __name__, sys.argv[1:], beside.n")
    assert cell("%run sub/a.py 'b c'\ngot, sys.argv").value == "(('__main__', ['b c'], 1), ['-c'])"


def test_autoreload_gives_names_and_objects_that_exist_the_new_code(cell):
    module = "%%writefile mine.py\ndef f(): return {0}\nclass A(int):\n"
    module += "    def g(self): return super().__add__({0})"
    cell(module.format(1))
    cell("%load_ext autoreload\n%autoreload 2\nfrom mine import A, f\na = A(10)")
    for number in (2, 3):
        cell(module.format(number))
        assert cell("f(), a.g()").value == f"({number}, 1{number})"
    cell("%%writefile mine.py\n1 +")
    assert "autoreload of mine failed" in cell("f()").stderr


@pytest.mark.parametrize(
    "maker",
    [
        "asyncio.create_task",
        "asyncio.ensure_future",
        "asyncio.shield",
        "asyncio.get_event_loop().create_task",
        "asyncio.get_running_loop().create_task",
    ],
)
def test_a_task_of_one_cell_can_be_awaited_in_a_later_one(cell, maker):
    cell(f"import asyncio\ninbox = asyncio.Queue()\ntask = {maker}(inbox.get())")
    assert cell("asyncio.run(asyncio.sleep(0, 1))").value == "1"
    assert cell("inbox.put_nowait(2)\nawait task").value == "2"


def test_a_cell_may_run_and_close_the_loop_itself(cell):
    cell("import asyncio; loop = asyncio.get_event_loop()")
    assert cell("n = loop.run_until_complete(asyncio.sleep(0, 1)); loop.close(); n").value == "1"
    cell("task = asyncio.create_task(asyncio.sleep(0, 2))")
    assert cell("await task").value == "2"
    plain = cell.lease.run_code("asyncio.create_task(None)")
    assert "no running event loop" in plain.error


def test_tasks_go_on_between_calls_and_none_can_end_the_interpreter(cell):
    code = """
        import asyncio, pathlib, sys
        async def leave(): sys.exit()
        async def work():
            while not pathlib.Path("go").exists(): await asyncio.sleep(0.001)
            pathlib.Path("done").touch()
        tasks = [asyncio.create_task(each) for each in (leave(), work())]
    """
    cell(code)
    until(lambda: cell.lease.exec("touch go; test -e done").ok)
    assert cell("[task.done() for task in tasks]").value == "[True, True]"


def test_an_interrupted_await_does_not_go_on_in_the_next_cell(cell):
    cell("import asyncio; go = asyncio.Event()")
    assert cell.lease.run_code("await go.wait(); print('late')", rich=True, timeout=0.1).timed_out
    assert cell("go.set(); await asyncio.sleep(0); await asyncio.sleep(0)").stdout == ""


def test_a_future_import_holds_for_later_cells(cell):
    cell("from __future__ import annotations")
    assert cell("def f(x: Later): pass\nf.__annotations__").value == "{'x': 'Later'}"
