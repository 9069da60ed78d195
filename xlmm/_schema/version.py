"""The release, and the layout of the Datasets that it saves."""

__version__ = "0.1.0"
FORMAT = 1
