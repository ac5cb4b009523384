import argparse
import shutil
import signal
import sys
import time

from . import report, site
from .campaign import Campaign


def main():
    parser = argparse.ArgumentParser("soak", description="Claim under faults, and count the harm.")
    parser.add_argument("--claims", type=int, default=100_000)
    parser.add_argument(
        "--seed", type=int, default=1, help="fixes the claims and the faults' order"
    )
    parser.add_argument("--round", type=int, default=10_000, help="claims between two rests")
    parser.add_argument("--decks", type=int, default=2, help="of faults, in each round")
    parser.add_argument("--boost", type=float, default=1, help="for containers and worktrees")
    parser.add_argument("--log", help="where to copy the daemon's log")
    args, started = parser.parse_args(), time.monotonic()
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, _interrupt)

    def on_round(done):
        print(f"{done} claims in {time.monotonic() - started:.0f} s", file=sys.stderr)

    with site.prepared() as place:
        campaign = Campaign(place, args.seed, args.boost, args.decks)
        try:
            campaign.run(args.claims, args.round, on_round)
        finally:
            if args.log:
                shutil.copy(place.daemon.log, args.log)
    faults = campaign.faults
    spans = faults.outages, faults.full_disks
    misses = report.show(
        campaign.crowd.claims, campaign.found, faults.struck, *spans, faults.failed_reloads
    )
    return f"missed: {'; '.join(misses)}" if misses else 0


def _interrupt(*_):
    """Only once, so that nothing cuts the cleaning short."""
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda *_: None)
    sys.exit("interrupted")


sys.exit(main())
