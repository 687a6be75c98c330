functions {
  #include frames.stanfunctions
}
data {
  int n, m, rank;
  array[n * m] int cells;  // By columns.
}
parameters {
  matrix[n, rank] left;
  matrix[m, rank] right;
  vector<lower=0>[rank] scales;
  real intercept;
}
model {
  matrix[n, rank] scaled = diag_post_multiply(frame_lp(left), scales);
  scales ~ normal(0, 50);
  intercept ~ normal(0, 5);
  cells ~ poisson_log(intercept + to_vector(scaled * frame_lp(right)'));
}
