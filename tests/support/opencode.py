"""OpenCode, a real coding agent, with a scripted model. Both have only a loopback of their own.

Run as a program, this is the model. It answers a message that has `$ COMMAND` on a line with a call
of the shell tool, and anything else with a count of the user's messages that it was shown.
"""

import contextlib
import fcntl
import json
import os
import re
import shutil
import socket
import struct
import subprocess
import sys
import time
from collections.abc import Iterator
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any

PORT = 8000
_SET_FLAGS, _UP = 0x8914, 0x1
_OFF = (
    *("AUTOUPDATE", "MODELS_FETCH", "DEFAULT_PLUGINS", "LSP_DOWNLOAD"),
    *("CLAUDE_CODE", "EXTERNAL_SKILLS"),
)
_SETTINGS = {
    "model": "scripted/m",
    "small_model": "scripted/m",
    "enabled_providers": ["scripted"],
    "share": "disabled",
    "autoupdate": False,
    "permission": {"bash": "ask"},
    "provider": {
        "scripted": {
            "npm": "@ai-sdk/openai-compatible",
            "options": {"baseURL": f"http://127.0.0.1:{PORT}/v1", "apiKey": "none"},
            "models": {"m": {"limit": {"context": 100_000, "output": 4096}}},
        }
    },
}


def program() -> Path | None:
    installed = Path(__file__).parents[2] / ".venv/opencode/node_modules"
    return next(installed.glob("opencode-linux-*/bin/opencode"), None)


@contextlib.contextmanager
def running(folder: Path) -> Iterator[list[str]]:
    """The agent's command. The model notes each turn's first request in `folder`/model.jsonl."""
    as_root = os.geteuid() == 0
    apart = ["unshare", "--net", *["--map-root-user"] * (not as_root)]
    model = [*apart, sys.executable, "-I", __file__, str(folder / "model.jsonl")]
    (home := folder / "home").mkdir()
    env = {
        "PATH": "/usr/local/bin:/usr/bin:/bin",
        "HOME": str(home),
        "OPENCODE_PURE": "1",
        "npm_config_offline": "true",
        "OPENCODE_CONFIG_CONTENT": json.dumps(_SETTINGS),
        **{f"OPENCODE_DISABLE_{name}": "1" for name in _OFF},
    }
    with subprocess.Popen(model, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as server:
        assert server.stdout and server.stdout.readline(), "the model did not start"
        join = [str(shutil.which("nsenter")), f"--target={server.pid}", "--net"]
        join += ["--user", "--preserve-credentials"] * (not as_root)
        try:
            yield [*join, "env", "-i", *(f"{k}={v}" for k, v in env.items()), str(program()), "acp"]
        finally:
            server.kill()


class _Model(BaseHTTPRequestHandler):
    def do_POST(self) -> None:
        arrived = time.time()
        asked = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        last, users = asked["messages"][-1], [m for m in asked["messages"] if m["role"] == "user"]
        content = last["content"]
        text = content if isinstance(content, str) else "".join(p["text"] for p in content)
        delta: dict[str, Any] = {"content": f"I have seen {len(users)} prompts."}
        # A request with no tools is for the session's title.
        if asked.get("tools") and last["role"] == "user":
            with open(sys.argv[1], "a") as log:
                print(json.dumps({"time": arrived, "text": text}), file=log)
            if command := re.search(r"^\$ (.*)", text, re.MULTILINE):
                given = json.dumps({"command": command[1], "description": "as the task says"})
                call = {"name": "bash", "arguments": given}
                delta = {"tool_calls": [{"index": 0, "id": f"c{arrived}", "function": call}]}
        used = 90_000 if "fill the context" in text else 1000
        usage = {"prompt_tokens": used, "completion_tokens": 10, "total_tokens": used + 10}
        end = "tool_calls" if "tool_calls" in delta else "stop"
        self.send_response(200)
        self.send_header("Content-Type", "text/event-stream")
        self.end_headers()
        for chunk in (
            {"choices": [{"index": 0, "delta": {"role": "assistant", **delta}}]},
            {"choices": [{"index": 0, "delta": {}, "finish_reason": end}], "usage": usage},
        ):
            self.wfile.write(f"data: {json.dumps(chunk)}\n\n".encode())
        self.wfile.write(b"data: [DONE]\n\n")

    def log_message(self, *args: Any, **options: Any) -> None:
        pass


if __name__ == "__main__":
    with socket.socket() as any_socket:
        fcntl.ioctl(any_socket, _SET_FLAGS, struct.pack("16sH22x", b"lo", _UP))
    with ThreadingHTTPServer(("127.0.0.1", PORT), _Model) as listening:
        print("ready", flush=True)
        listening.serve_forever()
