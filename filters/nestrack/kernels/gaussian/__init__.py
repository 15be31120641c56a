"""Move and weigh Gaussians, in square roots: by Kalman's equations or by sigma points."""
