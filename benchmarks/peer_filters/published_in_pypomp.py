"""`pypomp`'s own Dacca and London models, which answer a line of JSON with a line of JSON.

A request names a model and gives its parameters. With `n` and `seed`, the answer is a filter's CPU seconds
and log-likelihood. Without them it is the model's data, which `pypomp` ships.
"""

import functools
import json
import os
import sys
import time
from typing import Any


@functools.cache
def model_named(name: str, parameters: str) -> Any:
    import pypomp

    if name == "dacca":
        return pypomp.models.dacca()
    theta = pypomp.PompParameters(json.loads(parameters))
    return pypomp.models.UKMeasles.pomp("London", theta, model="001", clean=True)


def answer(name: str, parameters: dict[str, float], n: int = 0, seed: int = 0) -> Any:
    import jax

    model = model_named(name, json.dumps(parameters))
    if not n:
        tables = (table.astype(float).to_dict("split") for table in (model.ys, model.covars))
        return [float(model.t0), *tables]
    started = time.process_time()
    model.pfilter(J=n, key=jax.random.key(seed))
    log_likelihood = float(model.results_history[-1].logLiks.values.item())
    return time.process_time() - started, log_likelihood


if __name__ == "__main__":
    if hasattr(os, "sched_setaffinity"):  # before JAX counts the cores
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[-1:])
    for line in sys.stdin:
        print(json.dumps(answer(**json.loads(line)), default=float), flush=True)
