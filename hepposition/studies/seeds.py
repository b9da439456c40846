"""Independent seeds for the simulations that a study runs."""

from __future__ import annotations

import hashlib

from hepposition.chain.executor import Executor
from hepposition.chain.source import RunInput
from hepposition.detector import Setup


def simulated_for(
    purpose: str, setup: Setup, events: int, seed: int, executor: Executor
) -> RunInput:
    """Simulate events that are independent of those of `seed` itself, and of other purposes.

    So a comparison never simulates the very events of a simulated input file.
    """
    own = int.from_bytes(hashlib.sha256(f"{seed} {purpose}".encode()).digest()[:8])
    return RunInput.of_simulation(setup, events, own, executor)
