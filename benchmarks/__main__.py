"""Run every benchmark, or those named, on one thread, and store the tables for the manual."""

import os
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).parent
THREADS = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")

scripts = [path.stem for path in sorted(HERE.glob("[a-z]*.py")) if "__main__" in path.read_text()]
if unknown := set(sys.argv[1:]) - set(scripts):
    sys.exit(f"Unknown benchmarks {sorted(unknown)}. Choose from {scripts}.")
(HERE / "results").mkdir(exist_ok=True)
for name in sys.argv[1:] or scripts:
    print(f"Running {name}", file=sys.stderr, flush=True)
    report = subprocess.check_output(
        [sys.executable, "-m", f"benchmarks.{name}"],
        cwd=HERE.parent,
        env=os.environ | THREADS,
        text=True,
    )
    (HERE / "results" / f"{name}.md").write_text(report.rstrip() + "\n")
    print(report, flush=True)
