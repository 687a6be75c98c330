functions {
  #include frames.stanfunctions
}
data {
  int n, m, rank;
  vector[n * m] cells;  // By columns.
}
parameters {
  matrix[n, rank] left;
  matrix[m, rank] right;
  vector<lower=0>[rank] scales;
  real<lower=0> noise;
}
model {
  matrix[n, rank] scaled = diag_post_multiply(frame_lp(left), scales);
  scales ~ normal(0, 100);
  noise ~ normal(0, 2);
  cells ~ normal(to_vector(scaled * frame_lp(right)'), noise);
}
