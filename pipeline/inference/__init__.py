"""What every comparison of the groups rests on: the design matrix, who may trade groups, and the tests."""
