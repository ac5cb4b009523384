from support import repos


def test_an_error_that_quotes_a_log_does_not_steer_the_terminal(start_daemon, has_git, tmp_path):
    setup = r"printf 'no\033]0;title\007 \342\200\256such'; exit 1"
    daemon = start_daemon(repos.pool_config(repos.repository(tmp_path / "r"), size=1, setup=setup))
    for command in ("claim", "up"):
        said = daemon.command(command).err
        assert "such" in said and said.replace("\n", "").isprintable()
