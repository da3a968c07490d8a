"""The status page: one view of a fleet, whether it is running, planned offline or replayed."""
