"""`run_code(rich=True)`: what a cell shows."""

import json

import pytest

from stovetop import ConfigError, Pool, Sandbox
from support.daemon import until
from support.machine import need_package

CHART, TABLE = (f"application/vnd.stovetop.{kind}+json" for kind in ("chart", "table"))


@pytest.fixture(scope="module")
def pool(sandboxes):
    template = Sandbox(warmup="import matplotlib.pyplot as plt, numpy, pandas")
    with Pool(template, size=0) as pool:
        yield pool


def test_a_lease_has_a_bound_on_its_contexts(cell):
    for number in range(32):
        cell("1", context=str(number))
    with pytest.raises(ConfigError, match="at most 32 named contexts"):
        cell("1", context="another")
    assert cell("1", context="0").value == cell("1").value == "1"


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


@pytest.mark.slow
@pytest.mark.parametrize("renderer", ["", "notebook", "iframe"])
def test_plotlys_figures_are_shown_as_data_and_as_html(lease, renderer):
    need_package("plotly")
    code = f"""
        import plotly.graph_objects as go, plotly.io
        figure = go.Figure(go.Bar(y=[1, 2]))
        plotly.io.renderers.default = {renderer!r}
        figure.show(); plotly.io.show(figure.to_dict(), renderer="browser"); display(figure)
        figure
    """
    result = lease.run_code(code, rich=True)
    assert (result.error, result.stdout, len(result.displays)) == (None, "", 4)
    for shown in result.displays:
        assert json.loads(shown["application/vnd.plotly.v1+json"])["data"][0]["y"] == [1, 2]
        assert "Plotly.newPlot" in shown["text/html"]


@pytest.mark.slow
def test_what_is_shown_through_ipython_is_a_display(lease):
    need_package("IPython")
    code = """
        from IPython.display import HTML, clear_output, display, publish_display_data
        handle = display(HTML("one"), display_id=True)
        clear_output(wait=True); handle.update(HTML("two"))
        publish_display_data({"text/html": "three"})
    """
    result = lease.run_code(code, rich=True)
    assert (result.error, result.stdout, result.stderr) == (None, "", "")
    assert [each["text/html"] for each in result.displays] == ["one", "two", "three"]
