"""Files in and out: recordings, calibrations, tables and trajectories. No ROS is needed."""
