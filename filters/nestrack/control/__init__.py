"""What steers a filter: the choice of split, tuning, the outlier gate, recovery and late rows."""
