functions {
  #include frames.stanfunctions
}
data {
  int n, m, rank;
  int count;
  matrix[count, n] inputs;
  vector[count * m] outputs;  // By columns.
}
parameters {
  matrix[n, rank] left;
  matrix[m, rank] right;
  vector<lower=0>[rank] scales;
  real<lower=0> noise;
}
model {
  matrix[n, rank] scaled = diag_post_multiply(frame_lp(left), scales);
  scales ~ normal(0, 5);
  noise ~ normal(0, 2);
  outputs ~ student_t(4, to_vector((inputs * scaled) * frame_lp(right)'), noise);
}
