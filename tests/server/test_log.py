from concurrent.futures import ThreadPoolExecutor


def test_a_pool_that_runs_empty_says_so_once_and_one_of_size_0_never(start):
    daemon = start("[limits]\nmax_slots = 1\n[pools.a]\nsize = 1\n[pools.b]\nsize = 0")
    daemon.wait_for("a", hot=1)
    with daemon.connect() as client, ThreadPoolExecutor() as threads:
        lease = client.claim("a")
        for _ in range(2):
            waiting = threads.submit(client.claim, "a")
            daemon.wait_for("a", waiting=1)
            lease.release()
            lease = waiting.result()
            assert lease.tier == "cold"
        lease.release()
        client.claim("b").release()
    log = daemon.log.read_text()
    assert log.count("ran empty") == 1 and "pool 'a' ran empty" in log
