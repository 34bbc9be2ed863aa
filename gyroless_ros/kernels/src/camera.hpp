// core/geometry/camera.py and lens.py
#pragma once

#include "binding.hpp"

// OpenCV's model. Its terms are k1 k2 p1 p2 k3 k4 k5 k6.
struct RadialTangential {
  double radial;
  Vec2 tangential;

  RadialTangential(const Vec2& point, const Vec<8>& terms) {
    const auto [k1, k2, p1, p2, k3, k4, k5, k6] = terms.items;
    const double x = point[0], y = point[1], r2 = x * x + y * y;
    radial = (1 + r2 * (k1 + r2 * (k2 + r2 * k3))) / (1 + r2 * (k4 + r2 * (k5 + r2 * k6)));
    tangential = {2 * p1 * x * y + p2 * (r2 + 2 * x * x), 2 * p2 * x * y + p1 * (r2 + 2 * y * y)};
  }
};

inline Array<Vec2> radtan_pixels(const Vectors& rays, const Mat3& matrix, const Vec<8>& terms) {
  Array<Vec2> pixels(rays.size());
  for (Index n = 0; n < rays.size(); ++n) {
    const Vec2 point = segment<2>(rays[n], 0) / std::max(rays[n][2], 1e-6);
    const RadialTangential lens(point, terms);
    const Vec2 seen = lens.radial * point + lens.tangential;
    pixels[n] = {matrix[0][0] * seen[0] + matrix[0][2], matrix[1][1] * seen[1] + matrix[1][2]};
  }
  return pixels;
}
KERNEL(radtan_pixels);

inline Array<Vec3> radtan_rays(const Array<const Vec2>& pixels, const Mat3& matrix,
                               const Vec<8>& terms, Index iterations, double tolerance) {
  Array<Vec3> rays(pixels.size());
  const double fx = matrix[0][0], fy = matrix[1][1];
  for (Index n = 0; n < pixels.size(); ++n) {
    const Vec2 seen{(pixels[n][0] - matrix[0][2]) / fx, (pixels[n][1] - matrix[1][2]) / fy};
    Vec2 point = seen;
    RadialTangential lens(point, terms);
    for (Index i = 0; i < iterations; ++i) {
      if (lens.radial < 0) {  // past where the model folds over
        point = seen;
        break;
      }
      point = (seen - lens.tangential) / lens.radial;
      lens = RadialTangential(point, terms);
      const Vec2 error = lens.radial * point + lens.tangential - seen;
      if (square(fx * error[0]) + square(fy * error[1]) < square(tolerance)) break;
    }
    rays[n] = unit(Vec3{point[0], point[1], 1});
  }
  return rays;
}
KERNEL(radtan_rays);

using LensError = Vec<5>;

struct Stretch {
  double factor;
  Vec2 slope;

  Stretch(const Vec2& point, const LensError& k) {
    const double squared = square(point);
    factor = 1 + k[0] + squared * (k[1] + squared * k[2]) + k[3] * point[0] + k[4] * point[1];
    slope = (2 * k[1] + 4 * k[2] * squared) * point + Vec2{k[3], k[4]};
  }
};

inline Vec2 stereographic(const Vec3& ray) { return 2 / (1 + ray[2]) * segment<2>(ray, 0); }

inline Array<Vec3> true_rays(const Vectors& rays, const LensError& lens_error) {
  Array<Vec3> found(rays.size());
  const bool is_right = square(lens_error) == 0;
  for (Index n = 0; n < rays.size(); ++n) {
    const Vec2 seen = stereographic(rays[n]);
    double shrink = 1 / (1 + lens_error[0]);
    for (int i = 0; i < 4; ++i) {
      const Stretch lens(shrink * seen, lens_error);
      shrink -=
          (shrink * lens.factor - 1) / std::max(lens.factor + shrink * dot(lens.slope, seen), 0.2);
    }
    const Vec2 point = shrink * seen;
    const double gain = 1 / (1 + square(point) / 4);
    found[n] = is_right ? rays[n] : Vec3{gain * point[0], gain * point[1], 2 * gain - 1};
  }
  return found;
}
KERNEL(true_rays);

inline Array<Vec3> rays_after(const Vectors& rays, const Vectors& rates, double seconds) {
  Array<Vec3> moved(common_size(rays, rates));
  for (Index n = 0; n < rays.size(); ++n) moved[n] = unit(rays[n] + seconds * rates[n]);
  return moved;
}
KERNEL(rays_after);
