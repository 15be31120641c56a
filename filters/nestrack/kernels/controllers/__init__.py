"""The bookkeeping of the controllers that steer a filter: Exp3, SPSA, and what is due when."""
