"""Executors, checkpoints and progress, for any job that gives one row of numbers at a time."""
