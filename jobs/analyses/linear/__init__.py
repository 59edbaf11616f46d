"""The saved model of `classify` and `regress`, and how it scores new people."""
