"""Svacha, Loianno and Kumar's estimate of a quadrotor's velocity and attitude from drag (2019)."""
