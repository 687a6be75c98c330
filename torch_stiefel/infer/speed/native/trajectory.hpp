// The entry points. Before this stand `steer`, `evaluate`, the type `Real`, the length `SIZE`
// and `PROGRAM_BYTES`, past which a thread's memory has room for two more rows.
// Threads take rows as they come free, and a row's result does not depend on which one took it.

#ifdef _OPENMP
#include <omp.h>
#else
#include <pthread.h>
#endif

struct Job {
  void (*do_row)(const Job&, const Thread&, long row);
  void* const* tensors;
  long rows, num_steps, rank;
  double light_kick;
  long next_row;

  template <class T = Real> T* at(int tensor, long offset = 0) const {
    return (T*)tensors[tensor] + offset;
  }
};

struct Worker {
  Job* job;
  const Thread* thread;
};

static void* work(void* given) {
  const auto [job, thread] = *(Worker*)given;
  for (long row; (row = __atomic_fetch_add(&job->next_row, 1, __ATOMIC_RELAXED)) < job->rows;)
    job->do_row(*job, *thread, row);
  return nullptr;
}

static void share(Job job, const Thread* threads, int count) {
  Worker workers[count];
  for (int k = 0; k < count; ++k) workers[k] = {&job, threads + k};
  if (count == 1) return (void)work(workers);
#ifdef _OPENMP  // As a rule these are torch's own threads, which wake far sooner than new ones.
#pragma omp parallel num_threads(count)
  work(workers + omp_get_thread_num());
#else
  pthread_t helpers[count];
  int started = 1;
  while (started < count && !pthread_create(helpers + started, nullptr, work, workers + started))
    ++started;
  work(workers);
  for (int k = 1; k < started; ++k) pthread_join(helpers[k], nullptr);
#endif
}

// Where the model would raise, as for a failed factorisation, it is not defined.
static void undefined(Real* gradient) {
  for (long i = 0; i < SIZE; ++i) gradient[i] = NAN;
}

static void gradient_at(const Thread& thread, const Real* x, Real* gradient) {
  if (steer(thread, x, gradient)) undefined(gradient);
}

static void density_at(const Thread& thread, const Real* x, double* density, Real* gradient) {
  if (evaluate(thread, x, density, gradient)) undefined(gradient), *density = NAN;
}

// The tensors of a trajectory, in the order in which `Native.trajectory` passes them.
enum {
  POSITION, GRADIENT, NOISE, SCALE, DIRECTIONS, STRETCH, STEP_SIZE, DENSITY,
  END, END_DENSITY, END_GRADIENT, ENERGY, ERROR, PATH
};

// out = (I + Uᵀ diag(stretch^power − 1) U) in, for the orthonormal rows U of the metric.
template <int Power>
static void stretched(Real* __restrict out, const Real* __restrict in, const Job& job) {
  for (long i = 0; i < SIZE; ++i) out[i] = in[i];
  for (long r = 0; r < job.rank; ++r) {
    const Real *direction = job.at(DIRECTIONS, r * SIZE), stretch = *job.at(STRETCH, r);
    const Real factor = Power == 2 ? stretch * stretch : Power == 1 ? stretch : 1 / stretch;
    const Real weight = (factor - 1) * dot<SIZE>(in, direction);
    for (long i = 0; i < SIZE; ++i) out[i] += weight * direction[i];
  }
}

static double half_square(const Real* x) {
  double sum = 0;
  for (long i = 0; i < SIZE; ++i) sum += double(x[i]) * x[i];
  return sum / 2;
}

// The leapfrog of mcmc/hmc.py, with the momentum held in units of 1 / scale.
static void integrate_row(const Job& job, const Thread& thread, long row) {
  const long start = row * SIZE;
  const Real *noise = job.at(NOISE, start), *scale = job.at(SCALE), step = *job.at(STEP_SIZE, row);
  Real *x = job.at(END, start), *gradient = job.at(END_GRADIENT, start);
  Real *momentum = (Real*)(thread.memory + PROGRAM_BYTES), *velocity = momentum + SIZE;
  double &density = *job.at<double>(END_DENSITY, row), &energy = *job.at<double>(ENERGY, row);
  const auto kick = [&](const Real* slope, double weight) {
    for (long i = 0; i < SIZE; ++i) momentum[i] += Real(weight * step) * scale[i] * slope[i];
  };
  energy = half_square(noise) - *job.at<double>(DENSITY, row);
  for (long i = 0; i < SIZE; ++i) x[i] = job.at(POSITION, start)[i];
  stretched<-1>(momentum, noise, job);
  kick(job.at(GRADIENT, start), job.light_kick / 2);
  for (long done = 0; done < job.num_steps; ++done) {
    stretched<2>(velocity, momentum, job);
    for (long i = 0; i < SIZE; ++i) x[i] += step * scale[i] * velocity[i];
    if (job.tensors[PATH])
      for (long i = 0; i < SIZE; ++i) job.at(PATH, done * job.rows * SIZE + start)[i] = x[i];
    if (const long remaining = job.num_steps - 1 - done) {
      gradient_at(thread, x, gradient);
      kick(gradient, remaining % 2 ? 2 - job.light_kick : job.light_kick);
    }
  }
  density_at(thread, x, &density, gradient);
  kick(gradient, job.light_kick / 2);
  stretched<1>(velocity, momentum, job);
  const double error = half_square(velocity) - density - energy;
  *job.at<double>(ERROR, row) = std::abs(error) < INFINITY ? error : INFINITY;
}

static void steer_row(const Job& job, const Thread& thread, long row) {
  gradient_at(thread, job.at(0, row * SIZE), job.at(1, row * SIZE));
}

static void evaluate_row(const Job& job, const Thread& thread, long row) {
  density_at(thread, job.at(0, row * SIZE), job.at<double>(1, row), job.at(2, row * SIZE));
}

#define ENTRY(name)                                                                         \
  extern "C" void name##s(const Thread* threads, int count, void* const* tensors, int rows, \
                          int num_steps, int rank, double light_kick) {                     \
    share({name, tensors, rows, num_steps, rank, light_kick, 0}, threads, count);           \
  }

ENTRY(steer_row)
ENTRY(evaluate_row)
ENTRY(integrate_row)
