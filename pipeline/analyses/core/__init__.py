"""What makes a function of an analysis: reading the Dataset, and running the tasks."""
