# The left camera and the IMU of the EuRoC MAV dataset (Burri et al., IJRR 2016), for its bags,
# which hold no calibration. The figures are those of the dataset's sensor.yaml.
cam0:
  camera_model: pinhole
  resolution: [752, 480]
  intrinsics: [458.654, 457.296, 367.215, 248.375]
  distortion_model: radtan
  distortion_coeffs: [-0.28340811, 0.07395907, 0.00019359, 1.76187114e-05]
  T_imu_cam:
    - [0.0148655429818, -0.999880929698, 0.00414029679422, -0.0216401454975]
    - [0.999557249008, 0.0149672133247, 0.025715529948, -0.064676986768]
    - [-0.0257744366974, 0.00375618835797, 0.999660727178, 0.00981073058949]
    - [0.0, 0.0, 0.0, 1.0]
  timeshift_cam_imu: 0.0
