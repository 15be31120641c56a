"""The ensemble Kalman filter, for models with too many states for a full covariance."""
