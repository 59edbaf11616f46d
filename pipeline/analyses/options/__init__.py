"""Each kind's options, as plain data. `check` reads them, so they import nothing heavy."""
