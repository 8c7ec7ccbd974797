"""The ground logger and its recording."""
