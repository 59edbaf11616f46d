"""Two-tensor tractography with an unscented Kalman filter, as Rathi et al. (2010) use it."""
