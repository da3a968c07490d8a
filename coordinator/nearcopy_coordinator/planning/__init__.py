"""The planning process, and the jobs that it runs."""
