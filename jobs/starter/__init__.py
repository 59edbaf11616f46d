"""The `init` command: a first study file, guessed from a folder."""
