"""Calling the user's function, directly or on an executor."""
