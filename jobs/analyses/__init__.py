"""For each kind of analysis, its exports and its part of the report; and running one in a study."""
