"""The fit with complete pooling in Stan, through PyStan."""

import contextlib
import sys
import time

import numpy as np
import stan
from httpstan import services_stub

PROGRAM = """
data {
  int<lower=2> k;
  int<lower=1> L;
  int<lower=1> N;
  array[L] int<lower=1> lengths;
  array[N] int<lower=1, upper=k> x;
}
transformed data {
  int longest = max(lengths);
  vector[longest] reach = zeros_vector(longest);
  array[N] int gap;
  int seen = 0;
  for (cluster in 1:L) {
    array[k] int last = zeros_int_array(k);
    reach[1:lengths[cluster]] += 1;
    for (step in 1:lengths[cluster]) {
      seen += 1;
      gap[seen] = last[x[seen]] == 0 ? 0 : step - last[x[seen]];
      last[x[seen]] = step;
    }
  }
}
parameters {
  real<lower=0, upper=1> beta;
  real<lower=0, upper=1> w;
  simplex[k] p0;
}
transformed parameters {
  real alpha = w / (1 - w) * (1 - beta);
}
model {
  // A colour's added balls are brought up to date only when it is drawn.
  vector[longest] powers = exp(log(beta) * linspaced_vector(longest, 0, longest - 1));
  vector[k] after;
  vector[N] B;
  for (n in 1:N) {
    B[n] = gap[n] == 0 ? 0 : powers[gap[n]] * after[x[n]];
    after[x[n]] = fma(beta, B[n], alpha);
  }
  target += sum(log(p0[x] + B)) - dot_product(reach, log1p(w / (1 - w) * (1 - powers)));
}
"""


def fit(
    codes: np.ndarray, lengths: np.ndarray, k: int, num_draws: int
) -> tuple[dict[str, np.ndarray], float]:
    """Run two chains at once. The seconds returned leave out Stan's compilation."""
    data = {"k": k, "L": len(lengths), "N": len(codes), "lengths": lengths, "x": codes + 1}
    with contextlib.redirect_stdout(sys.stderr):
        program = stan.build(PROGRAM, data=data)
        start = time.perf_counter()
        # Given a seed, PyStan would answer a repeated run from its cache.
        found = program.sample(num_chains=2, num_samples=num_draws, num_warmup=num_draws // 2)
    seconds = time.perf_counter() - start
    # PyStan leaves its workers waiting, and a child process would wait for them for ever.
    services_stub.executor.shutdown()
    draws = {name: found[name].reshape(-1, num_draws, 2).T for name in ("alpha", "beta", "p0")}
    return draws, seconds
