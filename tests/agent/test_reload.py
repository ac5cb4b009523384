from support import repos


def test_a_pool_that_no_longer_has_agents_is_not_held_to_max_parallel(crew, repo):
    daemon = crew(dispatch="max_parallel = 0")
    assert daemon.http("POST", "/api/pools/coder/claims").failure == (429, "busy")
    worktrees = repos.pool_config(repo, "coder", size=0)
    assert daemon.reload(f"{worktrees}\n[dispatch]\nmax_parallel = 0\n").status == 204
    claims = [daemon.http("POST", "/api/pools/coder/claims") for _ in range(2)]
    assert [claim.status for claim in claims] == [201, 201] and claims[1].json["tier"] == "cold"
