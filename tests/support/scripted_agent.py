"""An ACP agent that needs no model: it runs the Python between << and >> in its prompt.

It notes each request in the file that AGENT_LOG names. It is written without the SDK, so that it
starts at once and can break the protocol. Its arguments are Python to run as it starts.
"""

import itertools
import json
import os
import queue
import re
import subprocess
import sys
import threading
import time

cancelled, answers, writing = threading.Event(), queue.Queue(), threading.Lock()
numbers, session = itertools.count(1), None
OPTIONS = {"allow_once": "o1", "allow_always": "o2", "reject_once": "o3"}


def raw(line):
    with writing:
        sys.stdout.write(line + "\n")
        sys.stdout.flush()


def send(**message):
    raw(json.dumps({"jsonrpc": "2.0", **message}))


def update(kind, **fields):
    send(
        method="session/update",
        params={"sessionId": session, "update": {"sessionUpdate": kind, **fields}},
    )


def say(text):
    update("agent_message_chunk", content={"type": "text", "text": text})


def pressure(share):
    update("usage_update", used=int(share * 1000), size=1000)


def sh(command):
    subprocess.run(command, shell=True, check=True, stdout=sys.stderr)


def ask(title, kinds=tuple(OPTIONS)):
    """The kind of the option that was chosen, or "cancelled"."""
    options = [{"kind": kind, "optionId": OPTIONS[kind], "name": "an option"} for kind in kinds]
    call = {"toolCallId": "call", "title": title, "rawInput": {"command": "make"}}
    params = {"sessionId": session, "toolCall": call, "options": options}
    send(id=f"ask-{next(numbers)}", method="session/request_permission", params=params)
    chosen = answers.get()["result"]["outcome"].get("optionId")
    return next((kind for kind in kinds if OPTIONS[kind] == chosen), "cancelled")


def wait(gate):
    """Until the test makes a file of that name, or the turn is cancelled."""
    path = os.path.join(os.path.dirname(os.environ["AGENT_LOG"]), gate)
    while not os.path.exists(path) and not cancelled.wait(0.005):
        pass


def hang():
    time.sleep(1000)


def take_turn(request):
    scope = {**globals(), "stop": "end_turn", "request": request["id"]}
    try:
        for code in re.findall(r"<<(.*?)>>$", request["params"]["prompt"][0]["text"], re.S | re.M):
            exec(code, scope)
    except Exception as error:
        send(id=request["id"], error={"code": -32603, "message": str(error)})
    else:
        stop = "cancelled" if cancelled.is_set() else scope["stop"]
        send(id=request["id"], result={"stopReason": stop})


def serve(message):
    global session
    if (method := message.get("method")) is None:
        answers.put(message)
        return
    with open(os.environ["AGENT_LOG"], "a") as log:
        print(json.dumps({"pid": os.getpid(), "method": method, **message["params"]}), file=log)
    if method == "initialize":
        can = {"sessionCapabilities": {"close": {}}}
        send(id=message["id"], result={"protocolVersion": 1, "agentCapabilities": can})
    elif method == "session/new":
        session = f"{os.getpid()}-{next(numbers)}"
        send(id=message["id"], result={"sessionId": session})
    elif method == "session/close":
        send(id=message["id"], result={})
    elif method == "session/prompt":
        cancelled.clear()
        threading.Thread(target=take_turn, args=(message,)).start()
    elif method == "session/cancel":
        cancelled.set()


if __name__ == "__main__":
    for argument in sys.argv[1:]:
        exec(argument)
    for line in sys.stdin:
        serve(json.loads(line))
    hang()  # The end of its input does not end it. Only stovetop can.
