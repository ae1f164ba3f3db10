"""Wrappers that change one aspect of another algorithm."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pfcore.algorithms.protocol import Algorithm, Cost, Runs
from pfcore.models.record import Record
from pfcore.theory import Theory


class Variant:
    """Behaves as `inner` does. A subclass overrides what differs."""

    def __init__(self, inner: Algorithm) -> None:
        self.inner = inner

    def __getattr__(self, name: str) -> Any:
        if name == "inner" or name.startswith("__"):  # pickle asks before `inner` is set
            raise AttributeError(name)
        return getattr(self.inner, name)

    def fingerprint(self) -> dict[str, Any]:
        return self.inner.fingerprint()

    def cost(self, n_particles: int) -> Cost:
        return self.inner.cost(n_particles)

    def theory(self) -> Theory:
        return self.inner.theory()

    def run(self, record: Record, n_particles: int, replications: np.ndarray, seed: int) -> Runs:
        return self.inner.run(record, n_particles, replications, seed)


class OnOwnModel(Variant):
    """A filter that runs on another model than the study's. `identity` is a hash of that model."""

    def __init__(self, inner: Algorithm, identity: str) -> None:
        super().__init__(inner)
        self._identity = identity

    def fingerprint(self) -> dict[str, Any]:
        return self.inner.fingerprint() | {"own_model": self._identity}

    def theory(self) -> Theory:
        """Its limit is the exact filter of its own model, so the study's model predicts nothing."""
        theory = self.inner.theory()
        biases = (("its own model", "give it the study's model"), *theory.biases)
        return theory._replace(
            weights=None, has_predicted_variance=False, has_conditions=False, slow_bias="", biases=biases
        )


class KeyedByModel(Variant):
    """A filter with `parameters` of its own, whose results depend on what the model computes under them."""

    def __init__(self, inner: Algorithm) -> None:
        super().__init__(inner)
        self._model_code = self.model.fingerprint()

    def fingerprint(self) -> dict[str, Any]:
        return self.inner.fingerprint() | {"model_code": self._model_code}


class KeepingTerms(Variant):
    """A filter whose runs also store each observation's term of the log-likelihood."""

    def __init__(self, inner: Algorithm) -> None:
        super().__init__(inner)
        self.outputs = (*inner.outputs, "log_predictive")

    def fingerprint(self) -> dict[str, Any]:
        return self.inner.fingerprint() | {"keep": ["log_predictive"]}


class ManyRecords(NamedTuple):
    """Simulated records, and the one replication that is to run on each."""

    sample: Record
    observations: np.ndarray  # (record, time, channel)
    replication: int


class AcrossRecords(Variant):
    """A filter whose runs are one replication on many records, in place of many on one."""

    def __init__(self, inner: Algorithm) -> None:
        super().__init__(inner)
        # By record, for a filter without particles. Its one run serves every N and replication.
        self._known: dict[int, Runs] | None = None if inner.theory().uses_particles else {}

    def theory(self) -> Theory:
        return self.inner.theory()._replace(uses_particles=True)  # so that no run stands for the others

    def run(self, record: Any, n_particles: int, replications: np.ndarray, seed: int) -> Runs:
        """`record` is a ManyRecords, and `replications` holds the numbers of its records."""
        sample, observations, replication = record
        known = {} if self._known is None else self._known
        for number in replications.tolist():
            if number not in known:
                one = replace(sample, number=number, observations=observations[number], blank=False)
                known[number] = self.inner.run(one, n_particles, np.array([replication]), seed)
        runs = [known[number] for number in replications.tolist()]
        values = {name: np.concatenate([each.values[name] for each in runs]) for name in self.outputs}
        return Runs(values, sum(each.cpu_seconds for each in runs))


class Timed(Variant):
    """A filter whose code the cost model cannot read, with the CPU seconds of trial runs at these counts."""

    def __init__(self, inner: Algorithm, counts: np.ndarray, seconds: np.ndarray) -> None:
        super().__init__(inner)
        self._log_counts, self._log_seconds = np.log(counts), np.log(np.maximum(seconds, 1e-7))

    def cost(self, n_particles: int) -> Cost:
        """Above the trials the time grows as it did between the last two, but from N to N squared."""
        modelled, log_n = self.inner.cost(n_particles), np.log(n_particles)
        log_seconds = np.interp(log_n, self._log_counts, self._log_seconds)
        if log_n > self._log_counts[-1] and self.theory().uses_particles:
            slopes = np.diff(self._log_seconds) / np.diff(self._log_counts)
            log_seconds += np.clip(slopes[-1:].max(initial=1), 1, 2) * (log_n - self._log_counts[-1])
        return modelled._replace(seconds=max(modelled.seconds, float(np.exp(log_seconds))))
