"""Delimited text and workbooks, as tables of numbers and dates."""
