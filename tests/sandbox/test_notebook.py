"""`run_code(rich=True)`: a cell's syntax, and what it shows."""

import json

import pytest

from stovetop import ConfigError, Pool, Sandbox
from support.daemon import until

CHART, TABLE = (f"application/vnd.stovetop.{kind}+json" for kind in ("chart", "table"))


@pytest.fixture(scope="module")
def plotting(sandboxes):
    template = Sandbox(warmup="import matplotlib.pyplot as plt, numpy, pandas")
    with Pool(template, size=0) as pool:
        yield pool


@pytest.fixture
def cell(plotting):
    def run(code, **options):
        result = lease.run_code(code, rich=True, **options)
        assert result.ok, result.error
        return result

    with plotting.claim() as lease:
        run.lease = lease
        yield run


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
    ],
)
def test_a_cell_has_a_notebooks_syntax(cell, code, printed, value):
    result = cell(code)
    assert (result.stdout, result.value) == (printed, value)


def test_a_cells_errors_keep_their_lines_and_plain_code_has_no_magics(cell):
    run = cell.lease.run_code
    assert "line 4, in <module>\n    1 / 0" in run("!echo \\\n a\n\n1 / 0", rich=True).error
    assert "there is no %timeit here" in run("%timeit 1", rich=True).error
    assert "exited with code 3" in run("%%bash\nexit 3", rich=True).error
    assert "SyntaxError" in run("!ls").error and "SyntaxError" in run("!ls\n1 +", rich=True).error


def test_a_lease_has_a_bound_on_its_contexts(cell):
    for number in range(32):
        cell("1", context=str(number))
    with pytest.raises(ConfigError, match="at most 32 named contexts"):
        cell("1", context="another")
    assert cell("1", context="0").value == cell("1").value == "1"


def test_an_interrupted_await_does_not_go_on_in_the_next_cell(cell):
    cell("import asyncio; go = asyncio.Event()")
    assert cell.lease.run_code("await go.wait(); print('late')", rich=True, timeout=0.1).timed_out
    assert cell("go.set(); await asyncio.sleep(0); await asyncio.sleep(0)").stdout == ""


def test_an_interrupted_cell_draws_nothing_and_leaves_no_command(cell):
    def interrupt(text):
        raise InterruptedError

    cell("x = 42; plt.Figure.savefig = lambda *_, **__: __import__('time').sleep(1000)")
    with pytest.raises(InterruptedError):
        cell("plt.plot([1])\n!sleep 1000 & echo $! >pid; echo; wait", on_stdout=interrupt)
    assert cell("x, plt.get_fignums()").value == "(42, [])"
    until(lambda: not cell.lease.exec("kill -0 $(cat pid)").ok)


def test_a_command_that_is_interrupted_while_it_starts_is_not_left(cell):
    code = """
        import signal, subprocess
        start = subprocess.Popen.__init__
        def start_and_interrupt(process, *arguments, **options):
            start(process, *arguments, **options)
            print(process.pid)
            signal.raise_signal(signal.SIGINT)
        subprocess.Popen.__init__ = start_and_interrupt
        !sleep 1000
    """
    result = cell.lease.run_code(code, rich=True)
    assert "KeyboardInterrupt" in result.error
    until(lambda: not cell.lease.exec(f"kill -0 {int(result.stdout)}").ok)


def test_each_figure_is_shown_once_and_only_by_a_rich_call(cell):
    code = "plt.plot([1]); plt.show(); plt.plot([2]); plt.savefig('a.png'); plt.figure()"
    code += "; plt.subplots()[0]"
    assert [each["image/png"][:5] for each in cell(code).displays] == ["iVBOR"] * 3
    assert not cell("pass").displays
    assert not cell.lease.run_code("plt.plot([1]); display(1)").displays
    assert cell.lease.run_code("len(plt.gca().lines)").value == "1"


def test_libraries_that_a_cell_imports_show_their_images_at_once(sandboxes):
    code = """
        from matplotlib.pyplot import plot, show
        from PIL import Image
        plot([1]); show()
        image = Image.new("RGB", (2, 2))
        image.show(); image.save("a.png"); display(image)
    """
    with Pool(Sandbox(), size=0) as pool, pool.claim() as lease:
        result = lease.run_code(code, rich=True)
    assert ["image/png" in each for each in result.displays] == [True] * 4, result.error


def test_a_table_has_its_columns_as_json(cell):
    code = """pandas.DataFrame({
        1: [1.5, None], "when": pandas.to_datetime(["2030-01-31", None]), "n": numpy.arange(2)})"""
    (shown,) = cell(code).displays
    wanted = {"1": [1.5, None], "when": ["2030-01-31T00:00:00", None], "n": [0, 1]}
    assert json.loads(shown[TABLE]) == wanted and "<table" in shown["text/html"]


@pytest.mark.parametrize(
    ("code", "kind", "element"),
    [
        ("plt.plot([3, numpy.nan], label='a')", "line", {"points": [[0, 3], [1, None]]}),
        ("plt.scatter([1], [2]); plt.axhline(0)", "scatter", {"points": [[1, 2]]}),
        ("plt.scatter([1, 3], [2, numpy.nan])", "scatter", {"points": [[1, 2], [None, None]]}),
        (
            "pandas.Series([1, 2], pandas.date_range('2030-01-01', periods=2)).plot()",
            "line",
            {"points": [["2030-01-01T00:00:00", 1], ["2030-01-02T00:00:00", 2]]},
        ),
        ("plt.barh(['a', 'b'], [3, 4], label='g')", "bar", {"label": "a", "value": 3}),
        ("pandas.Series({'a': 3}).plot.bar()", "bar", {"label": "a", "value": 3}),
        ("plt.pie([1, 3], labels=['a', 'b'])", "pie", {"label": "a", "angle": 90}),
        ("plt.boxplot([1, 2, 3, 4, 50])", "box_and_whisker", {"median": 3, "outliers": [50]}),
        ("plt.subplots(2)[1][0].set_xlabel('Time (s)')", "superchart", {"x_unit": "s"}),
    ],
)
def test_a_figure_has_its_data(cell, code, kind, element):
    result = cell(f"{code};")
    chart = json.loads(result.displays[0][CHART])
    assert not result.stderr
    assert chart["type"] == kind and element.items() <= chart["elements"][0].items()


def test_an_object_that_lies_about_its_formats_is_shown_as_text(cell):
    code = """
        from unittest.mock import MagicMock
        class Broken:
            def _repr_html_(self): raise ValueError
            def _repr_json_(self): return {"a": float("nan")}
        display(MagicMock(), Broken(), Broken, {(1,): 2})
    """
    assert [list(each) for each in cell(code).displays] == [["text/plain"]] * 4
