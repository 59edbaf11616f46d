"""What a study makes of ``regions``."""
