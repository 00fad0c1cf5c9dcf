"""What the benchmarks share."""

import os
import platform


def print_machine():
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}\n", flush=True)


def report(what, measured, ratio, at_least=None, at_most=None):
    """One line: the raw figures, the figure that has a target, and whether it is met."""
    met = ratio >= at_least if at_most is None else ratio <= at_most
    target = f">= {at_least:g}" if at_most is None else f"<= {at_most:g}"
    print(f"{'ok  ' if met else 'MISS'} {what}: {ratio:.2f} (target {target}); {measured}", flush=True)
