"""Bringing recorded cells into a lab, and taking an import back."""
