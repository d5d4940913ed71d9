"""Where draw_search.py finds `AppliedRun`."""

from naipsd.report.applied_run import AppliedRun

__all__ = ["AppliedRun"]
