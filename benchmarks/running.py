"""Running the benchmark's programs, and printing a ratio."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

HERE = Path(__file__).parent


def run(script: str, *arguments: Any, python: Any = sys.executable, **env: str) -> dict[str, Any]:
    began = time.perf_counter()
    command = [python, HERE / script, *arguments]
    done = subprocess.run(command, capture_output=True, text=True, env={**os.environ, **env})
    if done.returncode:
        sys.exit(f"{script} failed:\n{done.stderr}")
    return {"wall": time.perf_counter() - began, **json.loads(done.stdout.splitlines()[-1])}


def line(what: str, ours: float, theirs: float, unit: str = "s") -> None:
    print(f"{what:<58}{ours:>10.4g}{theirs:>10.4g} {unit:<4}{ours / theirs:>9.4g}", flush=True)
