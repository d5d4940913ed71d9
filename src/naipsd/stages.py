"""Run one job of the workflow: `python -m naipsd.stages cut/LS0 [THREADS]`, from the output directory."""

import sys


def main(name: str, threads: str = "1") -> int:
    from naipsd.core.errors import InputError
    from naipsd.workflow.by_hand import session_here
    from naipsd.workflow.runner import exit_status, set_up_process

    set_up_process()
    try:
        with session_here() as session:
            job = session.jobs[name]
    except InputError as error:
        sys.exit(f"error: {error}")
    return exit_status(job, int(threads))


if __name__ == "__main__":
    if not sys.flags.safe_path:
        del sys.path[0]  # the output directory, where a random.py would take the place of Python's
    sys.exit(main(*sys.argv[1:3]) if sys.argv[1:] else __doc__)
