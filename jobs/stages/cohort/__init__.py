"""The parts of the cohort stage: the common space, the store while it is built, and the mask."""
