"""Tasks to agents.

`decision` is a pure function of the waiting tasks and the members, which `matching`, `scoring` and
`context` serve. `dispatcher` calls it whenever either changes, and starts an `attempt` for each
task that it chose. `board` has the tasks, and `finishing` commits and pushes their work.
"""
