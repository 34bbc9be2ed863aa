// core/stages/local_mapper/landmark_table.py
#pragma once

#include "camera.hpp"

inline Tuple stereographic_rays(const Vectors& rays, const Vectors& shutter_jacobians,
                                const Indices& rows) {
  Array<double, 2> points(2, rows.size()), by_readout(2, rows.size());
  for (Index n = 0; n < rows.size(); ++n) {
    const Vec3 &ray = rays[rows[n]], &rate = shutter_jacobians[rows[n]];
    const Vec2 point = stereographic(ray);
    for (int i = 0; i < 2; ++i) {
      points(i, n) = point[i];
      by_readout(i, n) = (2 * rate[i] - point[i] * rate[2]) / (1 + ray[2]);
    }
  }
  return {points, by_readout};
}
KERNEL(stereographic_rays);

inline Tuple sights(const Array<const double, 2>& directions, const Values& inverse_depths,
                    const Vec3& baseline) {
  Array<double, 2> found(3, inverse_depths.size());
  Array<double> lengths(inverse_depths.size());
  for (Index n = 0; n < inverse_depths.size(); ++n) {
    const Vec3 sight =
        Vec3{directions(0, n), directions(1, n), directions(2, n)} + inverse_depths[n] * baseline;
    lengths[n] = std::sqrt(square(sight) + 1e-12);
    for (int i = 0; i < 3; ++i) found(i, n) = sight[i] / lengths[n];
  }
  return {found, lengths};
}
KERNEL(sights);
