"""Delimited text, and finding the header among the rows of a text file or a spreadsheet."""
