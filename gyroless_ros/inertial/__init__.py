"""Hughes's sensor-aided pose estimation (2014), for devices that do have a gyro."""
