// EM steps of Armadillo's gmm_diag or gmm_full. Arguments: a file of doubles, and the steps.
// The file holds n, p, g, whether diagonal, the rows and the starting means; the covariances
// start as the identity. Prints the seconds and the log-likelihood.
#include <armadillo>

template <class Model, class Covariances>
void run(const arma::mat& rows, const arma::mat& means, const Covariances& start, int steps) {
  Model model;
  model.set_params(means, start, arma::rowvec(means.n_cols, arma::fill::ones) / means.n_cols);
  arma::wall_clock clock;
  clock.tic();
  model.learn(rows, means.n_cols, arma::eucl_dist, arma::keep_existing, 0, steps, 1e-300, false);
  const double seconds = clock.toc();
  std::printf("%.9f %.17g\n", seconds, model.sum_log_p(rows));
}

int main(int, char** arguments) {
  arma::vec all;
  if (!all.load(arguments[1], arma::raw_binary)) return 1;
  const arma::uword n = all[0], p = all[1], g = all[2];
  const arma::mat rows(all.memptr() + 4, p, n), means(all.memptr() + 4 + p * n, p, g);
  const int steps = std::atoi(arguments[2]);
  if (all[3]) {
    run<arma::gmm_diag>(rows, means, arma::mat(p, g, arma::fill::ones), steps);
  } else {
    arma::cube start(p, p, g);
    start.each_slice() = arma::eye(p, p);
    run<arma::gmm_full>(rows, means, start, steps);
  }
}
