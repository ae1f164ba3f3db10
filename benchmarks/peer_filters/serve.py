"""Run one peer's filter for each line of JSON on the standard input: `python serve.py PEER CORES`.

A peer is a module here with `run(model, parameters, y, n, scheme, replications, seed)`. It returns the
filter means (replication, time, component) and the log-likelihoods of a bootstrap filter that resamples
at every step.
"""

import json
import os
import sys
import time
from importlib import import_module

import numpy as np


def main() -> None:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[-int(sys.argv[2]) :])
    # On one core, CPU time is the same as waiting time, less what other programs take.
    clock = time.process_time if sys.argv[2] == "1" else time.perf_counter
    peer = import_module(f"with_{sys.argv[1]}")
    for line in sys.stdin:
        request = json.loads(line)
        request["y"] = np.array(request["y"])
        started = clock()
        means, log_likelihoods = peer.run(**request)
        seconds = clock() - started
        print(json.dumps([seconds, means.tolist(), log_likelihoods.tolist()]), flush=True)


if __name__ == "__main__":
    main()
