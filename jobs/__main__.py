"""``python -m neurocohort.jobs`` is the command line."""

from neurocohort.jobs.cli import app

app(prog_name="neurocohort")
