"""The error for data that a method cannot work on."""


class DataError(ValueError):
    """The data cannot support what was asked. The caller knows, and adds, whose data it is."""
