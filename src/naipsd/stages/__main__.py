"""Run one job of the workflow: `python -m naipsd.stages cut/LS0 [THREADS]`, from the output directory."""

import sys

from naipsd.stages.runner import exit_status, load_plan

if __name__ == "__main__":
    name, threads = [*sys.argv[1:], "1"][:2]
    sys.exit(exit_status(load_plan(), name, int(threads)))
