"""A study's output as a whole: whose it is, what in it is out of date, and removing a person from it."""
