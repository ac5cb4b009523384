// Each area once, through E2B's JavaScript SDKs. test_javascript.py runs this.
import assert from "node:assert/strict";
import { Sandbox } from "@e2b/code-interpreter";
import { Sandbox as Plain } from "e2b";

const plain = await Plain.create({ metadata: { "a&b": "c d" }, envs: { A: "claim" } });
const found = await Plain.list({ query: { metadata: { "a&b": "c d" } } }).nextItems();
assert.deepEqual(found.map((each) => each.sandboxId), [plain.sandboxId]);
await plain.setTimeout(600_000);
assert.ok((await plain.getInfo()).endAt > Date.now() + 500_000);

const { commands, files, pty } = plain;
let streamed = "";
await commands.run("echo $A", { onStdout: (text) => (streamed += text) });
assert.equal(streamed, "claim\n");
await assert.rejects(commands.run("exit 3"), { exitCode: 3 });
await assert.rejects(commands.run("sleep 1000", { timeoutMs: 200 }), { name: "TimeoutError" });
await assert.rejects(commands.run("id", { user: "root" }), /does not support/);
const cat = await commands.run("cat", { background: true, stdin: true });
await commands.sendStdin(cat.pid, "é");
await commands.closeStdin(cat.pid);
assert.equal((await cat.wait()).stdout, "é");
const sleeper = await commands.run("sleep 1000", { background: true });
assert.ok((await commands.list()).some((each) => each.pid === sleeper.pid));
assert.ok(await sleeper.kill());

let screen = "";
const onData = (bytes) => (screen += new TextDecoder().decode(bytes));
const terminal = await pty.create({ cols: 80, rows: 24, onData });
await pty.resize(terminal.pid, { cols: 100, rows: 30 });
await pty.sendInput(terminal.pid, new TextEncoder().encode("stty size; exit\n"));
await terminal.wait();
assert.match(screen, /30 100/);

let changed;
const change = new Promise((resolve) => (changed = resolve));
await files.makeDir("top");
const watch = await files.watchDir("top", changed);
await files.write([{ path: "top/a", data: "1" }, { path: '/tmp/é "b"', data: "2" }]);
assert.equal((await change).name, "a");
await watch.stop();
await files.write("zipped", "x".repeat(100_000), { gzip: true });
assert.equal((await files.getInfo("zipped")).size, 100_000);
await files.rename('/tmp/é "b"', "top/b");
assert.deepEqual((await files.list("top")).map((each) => each.name), ["a", "b"]);
assert.equal(await (await fetch(await plain.downloadUrl("top/b"))).text(), "2");
await assert.rejects(files.read("absent"), { name: "FileNotFoundError" });

assert.ok((await plain.pause()) && !(await plain.isRunning()));
assert.equal(await (await Plain.connect(plain.sandboxId)).files.read("top/a"), "1");
await plain.kill();
assert.equal(await plain.isRunning(), false);

const coding = await Sandbox.create("plots");
const run = await coding.runCode(`
import matplotlib.pyplot as plt, pandas
print("hi")
plt.plot([1, 2])
plt.show()
(table := pandas.DataFrame({"a": [1, 2]}))`);
assert.deepEqual(run.logs.stdout, ["hi\n"]);
assert.ok(run.results[0].png && run.results[0].chart.type === "line");
assert.deepEqual(run.results[1].data, { a: [1, 2] });
const context = await coding.createCodeContext();
assert.equal((await coding.runCode("table", { context })).error.name, "NameError");
await coding.restartCodeContext(context);
await coding.removeCodeContext(context);
assert.equal((await coding.listCodeContexts()).length, 1);
await assert.rejects(coding.runCode("while True: pass", { timeoutMs: 200 }), { name: "TimeoutError" });
assert.equal((await coding.runCode("len(table)")).text, "2");
await coding.kill();
console.log("done");
