"""Checks that an analysis gives one answer, however it is run and its input is written down."""

from gpuice.testing.checking import check_analysis

__all__ = ["check_analysis"]
