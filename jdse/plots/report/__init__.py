"""The day at a glance, as one HTML file that needs no network."""

from jdse.plots.report.document import check_report_path, render_report, write_report

__all__ = ["check_report_path", "render_report", "write_report"]
