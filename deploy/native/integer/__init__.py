"""Turning the quantised parts of a program into layers of integers."""
