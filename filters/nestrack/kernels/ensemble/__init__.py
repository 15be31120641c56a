"""The analysis of the ensemble Kalman filter."""
