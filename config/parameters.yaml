# The defaults, as written by `scripts/run scripts/write_reference`. Edit a copy.
/**:
  ros__parameters:
    # How many features to track.
    max_features: 150
    # Larger images are scaled down for tracking. [px]
    max_image_side: 800
    # Noise of one sample, vibration included. [m/s²]
    accelerometer_noise: 0.3
    # How large the accelerometer's bias may be at the start. [m/s²]
    bias_sigma: 0.15
    # How fast the accelerometer's bias wanders. [m/s²/√s]
    bias_walk: 0.006
    # How much the device's velocity usually varies. [m/s]
    typical_speed: 1.0
    # Size of the keyframe database that bounds yaw drift.
    remembered_views: 200
    # Refine the lens, the mounting and the time offset.
    learn_calibration: true
    # Track on full-size images, without halving them. It is more precise, and slower.
    full_resolution: false
    # The device drives on a level floor. Set here, it overrides the launch argument.
    # planar: false
    # The camera's height above the floor, which gives the scale. It is 0 if unknown. [m] Set here, it overrides the launch argument.
    # camera_height: 0.0
