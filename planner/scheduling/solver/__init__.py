"""What the schedulers share: calls to HiGHS, a builder of linear programs, and a budget of work."""
