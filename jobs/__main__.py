"""``python -m neurocohort.jobs`` is the command line."""

from neurocohort.jobs.cli import main

main()
