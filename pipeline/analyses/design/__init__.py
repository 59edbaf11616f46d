"""Who is compared, how, and whether that can be estimated. `check` uses this, so it imports nothing heavy."""
