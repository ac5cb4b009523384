"""A program built with a sanitizer gives its verdict, or the result says why it cannot."""

import pytest

from support.machine import system_program

pytestmark = pytest.mark.slow

PROGRAM = """
#include <limits.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
int shared;
void *add(void *unused) { shared++; return unused; }
int main(int count, char **words) {
    pthread_t thread;
    volatile int *one = malloc(sizeof *one);
    if (count > 1 && *words[1] == 'a') one[count - 1] = 1;
    if (count > 1 && *words[1] == 'u') *one = INT_MAX - 1 + count * count;
    if (count > 1 && *words[1] == 't') {
        pthread_create(&thread, NULL, add, NULL);
        add(NULL);
        pthread_join(thread, NULL);
    }
    free((void *)one);
    puts("done");
}
"""


def build(lease, sanitizer):
    lease.write_file("a.c", PROGRAM)
    built = lease.exec([system_program("cc"), "-pthread", f"-fsanitize={sanitizer}", "a.c"])
    assert built.ok, built.stderr


def has_room_for_shadow(pool):
    return pool.stats().limits["memory"] != "rlimit"


@pytest.mark.parametrize(
    ("sanitizer", "report"),
    [("address", "heap-buffer-overflow"), ("undefined", "overflow"), ("thread", "data race")],
)
def test_a_sanitizer_passes_a_correct_run_and_reports_a_faulty_one(pool, lease, sanitizer, report):
    build(lease, sanitizer)
    correct = lease.exec("./a.out")
    if sanitizer == "undefined" or has_room_for_shadow(pool):
        assert (correct.error, correct.stdout, correct.stderr) == (None, "done\n", "")
        assert report in lease.exec(["./a.out", sanitizer]).stderr
    else:
        assert "needs a sandbox with cgroups" in correct.error


@pytest.mark.parametrize("sanitizer", ["address", "leak"])
def test_a_leak_check_that_is_asked_for_does_not_pass_in_silence(pool, lease, sanitizer):
    build(lease, sanitizer)
    result = lease.exec("./a.out 2>&1", env={"ASAN_OPTIONS": "detect_leaks=1"})
    gets_that_far = sanitizer == "leak" or has_room_for_shadow(pool)
    assert ("needs ptrace" if gets_that_far else "with cgroups") in result.error
