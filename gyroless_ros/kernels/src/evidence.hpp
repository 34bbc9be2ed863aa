// Tests of hypotheses, in core/estimation/evidence.py and local_mapper/window/changes.py
#pragma once

#include "estimation.hpp"

// A square matrix whose size is known only at run time.
struct Square {
  Index size;
  std::vector<double> items;

  Square(Index size, const double* from) : size(size), items(from, from + size * size) {}
  double& operator()(Index i, Index j) { return items[i * size + j]; }
  double invert() { return ::invert(items.data(), size); }

  // `matrix @ vector`.
  std::vector<double> operator*(const double* vector) const {
    std::vector<double> product(size);
    for (Index i = 0; i < size; ++i)
      for (Index j = 0; j < size; ++j) product[i] += items[i * size + j] * vector[j];
    return product;
  }
};

struct Solved : Record {
  using Record::Record;
  Values mean = field<Values>("mean"), prior_mean = field<Values>("prior_mean");
  Matrix covariance = field<Matrix>("covariance"), prior = field<Matrix>("prior_information");
};

// What the data alone say, in information form, with their systematic errors added.
inline std::pair<Square, std::vector<double>> likelihood_of(const Solved& solved,
                                                            const Values& floor) {
  const Index size =
      common_size(floor, solved.mean, solved.prior_mean, solved.covariance, solved.prior);
  require(solved.covariance.size(1) == size && solved.prior.size(1) == size);
  Square information(size, solved.covariance.data()), limit = information;
  information.invert();
  std::vector<double> vector = information * solved.mean.data();
  for (Index i = 0; i < size; ++i) {
    for (Index j = 0; j < size; ++j) {
      vector[i] -= solved.prior(i, j) * solved.prior_mean[j];
      information(i, j) -= solved.prior(i, j);
      limit(i, j) = (i == j) + information(i, j) * square(floor[j]);
    }
  }
  limit.invert();
  Square limited = information;
  for (Index i = 0; i < size; ++i) {
    std::fill_n(&limited(i, 0), size, 0);
    for (Index k = 0; k < size; ++k)
      for (Index j = 0; j < size; ++j) limited(i, j) += limit(i, k) * information(k, j);
  }
  return {limited, limit * vector.data()};
}

inline Tuple under_priors(const Solved& solved, const Values& floor, const Matrix& means,
                          const Array<const double, 3>& informations) {
  const Index count = common_size(means, informations), size = floor.size();
  require(means.size(1) == size && informations.size(1) == size && informations.size(2) == size);
  auto [information, vector] = likelihood_of(solved, floor);
  Array<double> evidence(count);
  Array<double, 2> posteriors(count, size);
  Array<double, 3> covariances(count, size, size);
  for (Index h = 0; h < count; ++h) {
    Square prior(size, informations.data() + h * size * size), covariance = prior;
    std::vector<double> pull = vector;
    for (Index i = 0; i < size; ++i) {
      for (Index j = 0; j < size; ++j) {
        covariance(i, j) += information(i, j);
        pull[j] -= means(h, i) * information(i, j);
      }
    }
    double fit = std::log(prior.invert() / covariance.invert());
    const std::vector<double> shift = covariance * pull.data();
    for (Index i = 0; i < size; ++i) {
      fit += shift[i] * pull[i] + means(h, i) * (pull[i] + vector[i]);
      posteriors(h, i) = means(h, i) + shift[i];
    }
    evidence[h] = fit / 2;
    std::copy(covariance.items.begin(), covariance.items.end(),
              covariances.data() + h * size * size);
  }
  return {evidence, posteriors, covariances};
}
WIDE_KERNEL(under_priors);

inline Tuple fit_steps(const Matrix& root, const Values& gradient, const Term& links,
                       const Vec<3, int64_t>& states, double sigma) {
  const Index size = common_size(root, gradient);
  const Index count = common_size(links.values, links.jacobian, links.weights, links.columns);
  require(root.size(1) == size);
  // Three columns for each step hold its coupling with the states. The next holds the gradient.
  const Index width = padded(3 * count + 1);
  std::vector<double> whitened(size * width);
  Array<Vec3> coupling(size), pulls(count), steps(count);
  Array<Mat3> informations(count);
  Vec3 pull{};
  for (Index n = count - 1; n >= 0; --n) {
    for (Index m = 0; m < links.values.size(1); ++m) {
      Vec3 own{};
      for (Index c = 0; c < links.columns.size(1); ++c)
        for (int i = 0; i < 3; ++i)
          if (links.columns(n, c) == states[i]) own[i] = links.weights[n] * links.jacobian(n, m, c);
      for (Index c = 0; c < links.columns.size(1); ++c)
        coupling[links.columns(n, c)] += links.jacobian(n, m, c) * own;
      pull += links.values(n, m) * own;
    }
    pulls[n] = pull;
    for (int i = 0; i < 3; ++i)
      informations[n][i] = coupling[states[i]] + kIdentity[i] / square(sigma);
    for (Index i = 0; i < size; ++i)
      std::copy_n(coupling[i].items, 3, &whitened[i * width + 3 * n]);
  }
  for (Index i = 0; i < size; ++i) whitened[i * width + 3 * count] = gradient[i];
  substitute_forward(root, whitened, width);
  Array<double> gains(count);
  for (Index n = 0; n < count; ++n) {
    Mat3 information = informations[n];
    pull = pulls[n];
    for (Index i = 0; i < size; ++i) {
      const double* row = &whitened[i * width];
      const Vec3 own{row[3 * n], row[3 * n + 1], row[3 * n + 2]};
      information -= outer(own, own), pull -= row[3 * count] * own;
    }
    steps[n] = -(inverse(information) * pull);
    gains[n] = -dot(steps[n], pull);
  }
  return {steps, gains};
}
WIDE_KERNEL(fit_steps);
