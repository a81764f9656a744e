"""Timing rivals in turn, so that a slow spell of a shared machine falls on all of them."""

import os
import time
import timeit
from contextlib import contextmanager, suppress

import psutil
import threadpoolctl

PEER_SECONDS = 10


@contextmanager
def cores(count):
    """Hold every library in this process to `count` cores. JAX has no other way to be told."""

    def pin(allowed):
        for thread in psutil.Process().threads():
            with suppress(ProcessLookupError):
                os.sched_setaffinity(thread.id, allowed)

    before = os.sched_getaffinity(0)
    pin(sorted(before)[:count])
    try:
        with threadpoolctl.threadpool_limits(count):
            yield
    finally:
        pin(before)


def race(benchmark, contestants, rounds, peers=(), threads=2):
    """Benchmark the first of `contestants`, and time the others between its rounds.

    Those named in `peers` sit out the rounds that would take them past `PEER_SECONDS`, evenly, but
    run in at least three. All must have been run once before.
    Returns each one's best time, which is also recorded with the benchmark.
    """
    (first, ours), *rivals = contestants.items()
    times, turns = {name: [] for name, _ in rivals}, iter(range(rounds))

    def run_rivals():
        turn = next(turns)
        for name, rival in rivals:
            affordable = sum(times[name]) <= PEER_SECONDS * turn / rounds
            if name not in peers or affordable or turn in (rounds // 2, rounds - 1):
                began = time.perf_counter()
                rival()
                times[name].append(time.perf_counter() - began)
                if name in peers:
                    time.sleep(0.2)  # Their threads spin for a while after the work is done.

    with cores(threads):
        benchmark.pedantic(ours, setup=run_rivals, rounds=rounds)
    seconds = {first: benchmark.stats["min"]} | {name: min(taken) for name, taken in times.items()}
    benchmark.extra_info["seconds"] = seconds
    return seconds


def rounds_for(job):
    """As many rounds as fit in a second or so, within limits."""
    return int(min(max(1 / timeit.timeit(job, number=1), 5), 25))


def figure(benchmark, name, value, *, least=None, most=None):
    """Record a ratio for the report, and print it beside its goal. A miss fails the test."""
    met = value >= least if most is None else value <= most
    goal = f"≥ {least:g}" if most is None else f"≤ {most:g}"
    entry = {"name": name, "value": value, "goal": goal, "met": bool(met)}
    benchmark.extra_info.setdefault("figures", []).append(entry)
    print(f"\n{name}: {value:.3g} ({goal})")
