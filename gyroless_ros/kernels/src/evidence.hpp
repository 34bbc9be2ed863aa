// core/estimation/evidence.py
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
