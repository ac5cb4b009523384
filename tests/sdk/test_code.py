import base64
import threading

import pytest
from e2b import NotFoundException, SandboxException, TimeoutException
from e2b_code_interpreter import Sandbox

FOREVER = "print(flush=True); import time; time.sleep(1000)"


def test_code_has_its_output_its_value_and_its_count(sandbox):
    sandbox.run_code("import os, sys")
    run = sandbox.run_code("print('a\\u2028b'); print('c', file=sys.stderr); os.getcwd()")
    assert (run.logs.stdout, run.logs.stderr) == (["a\u2028b\n"], ["c\n"])
    assert (run.text, run.execution_count, run.error) == ("/home/user", 2, None)
    assert sandbox.run_code("{'a': [1]}").results[0].json == {"a": [1]}
    assert sandbox.run_code("len('x' * 5)", language="Python").text == "5"
    assert sandbox.run_code("'x' * 9_000_000").text.startswith("'xxx")
    (large,) = sandbox.run_code("list(range(400_000))").results
    assert large.is_main_result and len(large.json) == 400_000


def test_an_error_has_its_name_and_its_whole_message(sandbox):
    error = sandbox.run_code("raise KeyError from ValueError('inner')").error
    assert (error.name, error.value) == ("KeyError", "") and "inner" in error.traceback
    assert sandbox.run_code("raise OSError('a\\nB: c')").error.value == "a\nB: c"
    assert sandbox.run_code("1 +").error.name == "SyntaxError"
    assert sandbox.run_code("raise SystemExit(3)").error.name == "SystemExit"
    crash = sandbox.run_code("import os; os.abort()").error
    assert crash.name == "ContextRestarting" and "SIGABRT" in crash.value


def test_a_calls_variables_last_for_that_call(daemon):
    sandbox = Sandbox.create(envs={"A": "claim"})
    code = "import os; os.getenv('A'), os.getenv('B')"
    assert sandbox.run_code(code, envs={"A": "1", "B": "2"}).text == "('1', '2')"
    assert sandbox.run_code(code).text == "('claim', None)"


def test_figures_and_tables_come_with_their_data(daemon):
    sandbox = Sandbox.create("plots")
    code = """
        import matplotlib.pyplot as plt, pandas
        table = pandas.DataFrame({"fruit": ["fig", "pear"], "sold": [3, 5]})
        plt.bar(table.fruit, table.sold)
        plt.show()
        table
    """
    figure, table = sandbox.run_code(code).results
    assert base64.b64decode(figure.png).startswith(b"\x89PNG") and not figure.is_main_result
    assert [(bar.label, bar.value) for bar in figure.chart.elements] == [("fig", 3), ("pear", 5)]
    assert table.data == {"fruit": ["fig", "pear"], "sold": [3, 5]}
    assert table.is_main_result and "<table" in table.html


def test_contexts_are_apart_and_can_be_restarted_and_removed(sandbox):
    context = sandbox.create_code_context(cwd="/tmp")
    sandbox.run_code("x = 'default'")
    assert sandbox.run_code("import os; x = os.getcwd(); x", context=context).text == "/tmp"
    assert [each.cwd for each in sandbox.list_code_contexts()] == ["/home/user", "/tmp"]
    sandbox.restart_code_context(context)
    assert sandbox.run_code("y = 1; x", context=context).error.name == "NameError"
    sandbox.remove_code_context(context)
    with pytest.raises(NotFoundException):
        sandbox.run_code("1", context=context)
    assert sandbox.run_code("y", context=sandbox.create_code_context()).error.name == "NameError"
    assert sandbox.run_code("x").text == "default"


def test_a_context_says_if_its_folder_is_missing_or_it_is_one_too_many(sandbox):
    contexts = [sandbox.create_code_context(cwd="absent") for _ in range(32)]
    assert "/home/user/absent" in sandbox.run_code("1", context=contexts[-1]).error.value
    with pytest.raises(SandboxException, match="remove one"):
        sandbox.create_code_context()


def test_code_is_interrupted_at_its_clients_time_out_and_keeps_its_variables(sandbox):
    sandbox.run_code("x = 42")
    with pytest.raises(TimeoutException):
        sandbox.run_code(FOREVER, timeout=0.2)
    assert sandbox.run_code("x").text == "42"


def test_running_code_is_told_of_a_restart_and_of_a_kill(sandbox):
    def during(action):
        thread = threading.Thread(target=action)
        try:
            return sandbox.run_code(FOREVER, on_stdout=lambda _: thread.start())
        finally:
            thread.join()

    (default,) = sandbox.list_code_contexts()
    assert during(lambda: sandbox.restart_code_context(default)).error.name == "ContextRestarting"
    with pytest.raises(TimeoutException, match="killed"):
        during(sandbox.kill)
