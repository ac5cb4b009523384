# kubectl apply -f examples/kubernetes.yaml, once the operator runs.
apiVersion: stovetop.dev/v1alpha1
kind: WarmPool
metadata: {name: python, namespace: agents}
spec:
  image: python:3.13-slim
  size: 2
  storage: 1GiB
  capabilities: [shell]
  tasks:
    # It stands in for an agent: it reads its task, and leaves a result.
    command:
      - python3
      - -c
      - |
        import json
        task = json.load(open("/inbox/task.json"))
        json.dump({"words": len(task["prompt"].split())}, open("/outbox/result.json", "w"))
    retain: 1h
---
apiVersion: stovetop.dev/v1alpha1
kind: AgentTask
metadata: {name: count, namespace: agents}
spec:
  pool: python
  prompt: How many words are these?
  capabilities: [shell]
