// core/factors/landmarks.py
#pragma once

#include "camera.hpp"

inline Tuple stereographic_rays(const Vectors& rays, const Vectors& shutter_jacobians) {
  Array<double, 2> points(2, rays.size()), by_readout(2, rays.size());
  for (Index n = 0; n < rays.size(); ++n) {
    const Vec3 &ray = rays[n], &rate = shutter_jacobians[n];
    const Vec2 point = stereographic(ray);
    for (int i = 0; i < 2; ++i) {
      points(i, n) = point[i];
      by_readout(i, n) = (2 * rate[i] - point[i] * rate[2]) / (1 + ray[2]);
    }
  }
  return {points, by_readout};
}
KERNEL(stereographic_rays);
