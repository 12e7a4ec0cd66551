"""Draws and their moments: keys, buckets and compiled levels."""
