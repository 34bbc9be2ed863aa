// core/stages/motion_detector/
#pragma once

#include "matching.hpp"

inline Tuple force_statistics(const Vectors& forces, const Mat3& gain, const Vec3& bias,
                              double gravity) {
  const Index count = forces.size();
  Vec3 mean{};
  for (const Vec3& force : forces) mean += force / count;
  double variance = 0, mean_excess = 0, largest_excess = 0;
  for (const Vec3& force : forces) {
    const double excess = std::abs(norm(gain * force - bias) - gravity);
    variance += square(force - mean) / (3 * count);
    mean_excess += excess / count;
    largest_excess = std::max(largest_excess, excess);
  }
  return {mean, variance, mean_excess, largest_excess,
          std::abs(norm(gain * mean - bias) - gravity)};
}
KERNEL(force_statistics);

inline Array<double> distances(const Vectors& first, const Indices& in_first, const Vectors& second,
                               const Indices& in_second) {
  Array<double> found(common_size(in_first, in_second));
  for (Index n = 0; n < found.size(); ++n)
    found[n] = norm(first[in_first[n]] - second[in_second[n]]);
  return found;
}
KERNEL(distances);

struct Features : Record {
  using Record::Record;
  Indices ids = field<Indices>("ids");
  Vectors rays = field<Vectors>("rays"), birth_rays = field<Vectors>("birth_rays");
  Values birth_travels = field<Values>("birth_travels"), birth_times = field<Values>("birth_times");
};

struct Spread {
  Mat3 moments{};
  Index count = 0;

  void add(const Vec3& ray) { moments += outer(ray, ray), ++count; }
  double area() const { return count >= 8 ? determinant(moments / count) : 0; }
};

inline Tuple carry_births(const Features& last, const Array<const bool>& was_fixed,
                          const Indices& ids, const Vectors& rays, double pixel_angle,
                          double wander_px, double travel, double time) {
  const Index count = common_size(ids, rays);
  const double wander = wander_px * pixel_angle;
  Spread moving, still;
  std::vector<double> flows;
  std::vector<bool> has_moved(count);
  for_common(last.ids, ids, [&](Index old, Index n) {
    has_moved[n] =
        std::isinf(last.birth_times[old]) || norm(last.birth_rays[old] - rays[n]) > wander;
    const double flow = norm(last.rays[old] - rays[n]);
    if (has_moved[n] && flow > wander / 5) moving.add(rays[n]), flows.push_back(flow);
    if (!has_moved[n] && !is_true(was_fixed[old])) still.add(rays[n]);
  });
  const double flow = moving.area() > still.area() ? median_of(std::move(flows)) / pixel_angle : 0;

  Array<Vec3> birth_rays(count);
  Array<double> travels(count), times(count);
  for (Index n = 0; n < count; ++n)
    birth_rays[n] = rays[n], travels[n] = travel + flow, times[n] = time;
  for_common(last.ids, ids, [&](Index old, Index n) {
    birth_rays[n] = last.birth_rays[old];
    travels[n] = has_moved[n] ? INFINITY : last.birth_travels[old];
    times[n] = has_moved[n] ? INFINITY : last.birth_times[old];
  });
  return {flow, birth_rays, travels, times};
}
KERNEL(carry_births);
