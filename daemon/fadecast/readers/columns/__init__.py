"""What each column of a file is: its role, its unit, and how its numbers and dates are written."""
