cam0:
  camera_model: pinhole
  intrinsics: [75.0, 75.0, 47.77, 35.245]
  distortion_model: radtan
  distortion_coeffs: [0.06, -0.1, 0.0, 0.0]
  resolution: [96, 72]
  T_cam_imu:
  - [-2.220446049250313e-16, -1.0, -8.659560562354929e-17, 0.03]
  - [-1.0, -2.220446049250313e-16, -8.659560562354929e-17, 0.015]
  - [8.659560562354933e-17, 8.659560562354933e-17, -1.0, -0.005]
  - [0.0, 0.0, 0.0, 1.0]
  timeshift_cam_imu: 0.012
  readout_time: 0.025
