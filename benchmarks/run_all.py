"""All benchmarks of docs/performance.md. Run them on an idle machine with 10 GB of free disk."""

import subprocess
import sys
from pathlib import Path

if __name__ == "__main__":
    # Each in a process of its own: a child's peak memory starts at its parent's.
    for name in ("startup", "simulation", "clustering", "jobs", "telescope", "scaling", "formats"):
        subprocess.run([sys.executable, Path(__file__).with_name(f"{name}.py")], check=True)
