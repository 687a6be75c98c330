// What is the same for every model: taking a function's steps, and the leapfrog. `Real` and `Reals`
// stand before it. Threads take rows as they come free, which changes no row's result.

#ifdef _OPENMP
extern "C" int omp_get_thread_num();
#else
#include <pthread.h>
#endif

// The structures are as in runner.py.
struct Step {
  int (*kernel)(char* const* operands);  // 0, or 1 where torch would raise, or 2 to ask torch.
  char* const* operands;
};

struct End {
  char* place;
  long bytes, is_float;
};

struct Function {
  const Step* steps;
  const End* ends;  // The input, then the outputs.
  long num_steps, num_ends;
};

struct Thread {
  const Function* functions;
  Real* spare;  // Two rows.
  void (*ask_torch)(long thread, long function, long step, long* outcome);
  long number;
};

struct Job {
  void* const* tensors;
  long rows, size, function, num_steps, rank, metrics;
  double light_kick;
  long next_row, is_abandoned;

  template <class T = Real> T* at(int tensor, long offset = 0) const {
    return (T*)tensors[tensor] + offset;
  }
};

enum { DENSITY, SURROGATE };  // The first two functions.
enum { ABANDON, DONE, FAILED };

// Where the model would raise, as for a failed factorisation, its outputs are NaN.
static void call(Job& job, const Thread& thread, long number, void* const* ends) {
  const Function& function = thread.functions[number];
  __builtin_memcpy(function.ends->place, *ends, function.ends->bytes);
  bool failed = false;
  for (long k = 0; k < function.num_steps; ++k) {
    const Step& step = function.steps[k];
    const int status = step.kernel ? step.kernel(step.operands) : 2;
    failed |= status & 1;
    if (status & 2) {
      long outcome = ABANDON;  // So it stays if Python is interrupted.
      if (!job.is_abandoned) thread.ask_torch(thread.number, number, k, &outcome);
      job.is_abandoned |= outcome == ABANDON, failed |= outcome != DONE;
    }
  }
  for (long k = 1; k < function.num_ends; ++k) {
    const End& end = function.ends[k];
    if (failed && end.is_float) __builtin_memset(ends[k], 0xff, end.bytes);
    else __builtin_memcpy(ends[k], end.place, end.bytes);
  }
}

static void call_row(Job& job, const Thread& thread, long row) {
  const Function& function = thread.functions[job.function];
  void* ends[function.num_ends];
  for (long k = 0; k < function.num_ends; ++k)
    ends[k] = job.at<char>(k, row * function.ends[k].bytes);
  call(job, thread, job.function, ends);
}

// Runs the statement for i over a row, with V a vector while one fits and then a number.
#define ALONG(size, ...)                                                                     \
  {                                                                                          \
    long i = 0;                                                                              \
    for (; i + LANES<Reals> <= size; i += LANES<Reals>) { using V = Reals; __VA_ARGS__; }    \
    for (; i < size; ++i) { using V = Real; __VA_ARGS__; }                                   \
  }
#define AT(row) load<V>(row + i)

struct Sum {
  Reals whole = {};
  Real rest = 0;
  __attribute__((always_inline)) void operator+=(Reals x) { whole += x; }
  __attribute__((always_inline)) void operator+=(Real x) { rest += x; }
  __attribute__((always_inline)) Real value() const { return across_plus(whole) + rest; }
};

// x += factor · scale · y. Returns whether y is finite.
static bool add_scaled(Real* x, Real factor, const Real* scale, const Real* y, long size) {
  Sum zero;
  ALONG(size, store(x + i, AT(x) + factor * AT(scale) * AT(y)); zero += AT(y) * Real(0))
  return zero.value() == 0;
}

static double half_square(const Real* x, long size) {
  double sums[2] = {};
  for (long i = 0; i < size; ++i) sums[i & 1] += double(x[i]) * x[i];
  return (sums[0] + sums[1]) / 2;
}

// out = (I + Uᵀ diag(stretch^power − 1) U) in, for the orthonormal rows U. Four go at a time.
static void stretched(Real* out, const Real* in, int power, const Real* directions,
                      const Real* stretch, long rank, long size) {
  __builtin_memcpy(out, in, size * sizeof(Real));
  for (long first = 0; first < rank; first += 4) {
    const auto row = [&](long k) { return directions + smaller(first + k, rank - 1) * size; };
    const auto weight = [&](long k, const Sum& sum) {
      const Real s = first + k < rank ? stretch[first + k] : 1;
      return ((power == 2 ? s * s : power == 1 ? s : 1 / s) - 1) * sum.value();
    };
    const Real *a = row(0), *b = row(1), *c = row(2), *d = row(3);
    Sum sa, sb, sc, sd;
    ALONG(size, sa += AT(a) * AT(in); sb += AT(b) * AT(in);
                sc += AT(c) * AT(in); sd += AT(d) * AT(in))
    const Real wa = weight(0, sa), wb = weight(1, sb), wc = weight(2, sc), wd = weight(3, sd);
    ALONG(size, store(out + i, AT(out) + wa * AT(a) + wb * AT(b) + wc * AT(c) + wd * AT(d)))
  }
}

// The tensors of a trajectory, in the order in which `Native.trajectory` passes them.
enum {
  POSITION, GRADIENT, NOISE, SCALE, DIRECTIONS, STRETCH, STEP_SIZE, START_DENSITY,
  END, END_DENSITY, END_GRADIENT, ENERGY, ERROR, PATH
};

// The leapfrog of mcmc/hmc.py, with the momentum held in units of 1 / scale.
static void integrate_row(Job& job, const Thread& thread, long row) {
  const long size = job.size, start = row * size, metric = row % job.metrics;
  const Real *noise = job.at(NOISE, start), *scale = job.at(SCALE, metric * size);
  const Real step = *job.at(STEP_SIZE, row);
  Real *x = job.at(END, start), *gradient = job.at(END_GRADIENT, start);
  Real *momentum = thread.spare, *velocity = momentum + size;
  double &density = *job.at<double>(END_DENSITY, row), &energy = *job.at<double>(ENERGY, row);
  void *const of_surrogate[] = {x, gradient}, *const of_density[] = {x, &density, gradient};
  const auto stretch = [&](Real* out, const Real* in, int power) {
    stretched(out, in, power, job.at(DIRECTIONS, metric * job.rank * size),
              job.at(STRETCH, metric * job.rank), job.rank, size);
  };
  energy = half_square(noise, size) - *job.at<double>(START_DENSITY, row);
  __builtin_memcpy(x, job.at(POSITION, start), size * sizeof(Real));
  stretch(momentum, noise, -1);
  add_scaled(momentum, step * job.light_kick / 2, scale, job.at(GRADIENT, start), size);
  bool is_finite = true;
  for (long done = 0; done < job.num_steps; ++done) {
    stretch(velocity, momentum, 2);
    is_finite &= add_scaled(x, step, scale, velocity, size);
    if (job.tensors[PATH])
      __builtin_memcpy(job.at(PATH, done * job.rows * size + start), x, size * sizeof(Real));
    if (const long remaining = job.num_steps - 1 - done; remaining && is_finite) {
      const Real kick = step * (remaining % 2 ? 2 - job.light_kick : job.light_kick);
      call(job, thread, job.function, job.function == SURROGATE ? of_surrogate : of_density);
      // Float32 overflows where the model may not. `velocity` is only room for the test.
      if (!add_scaled(velocity, 0, scale, gradient, size)) call(job, thread, DENSITY, of_density);
      add_scaled(momentum, kick, scale, gradient, size);
    }
  }
  call(job, thread, DENSITY, of_density);
  add_scaled(momentum, step * job.light_kick / 2, scale, gradient, size);
  stretch(velocity, momentum, 1);
  const double error = half_square(velocity, size) - density - energy;
  *job.at<double>(ERROR, row) = error - error == 0 ? error : INFINITY;
}

extern "C" void run(const Thread* threads, int count, Job* job, int integrates) {
  const auto work = [&](const Thread& thread) {
    for (long row; (row = __atomic_fetch_add(&job->next_row, 1, __ATOMIC_RELAXED)) < job->rows;)
      (integrates ? integrate_row : call_row)(*job, thread, row);
  };
  if (count == 1) return work(*threads);
#ifdef _OPENMP  // As a rule these are torch's own threads, which wake far sooner than new ones.
#pragma omp parallel num_threads(count)
  work(threads[omp_get_thread_num()]);
#else
  struct Helper { decltype(work)* task; const Thread* thread; pthread_t id; } helpers[count];
  const auto begin = [](void* one) -> void* {
    (*((Helper*)one)->task)(*((Helper*)one)->thread);
    return nullptr;
  };
  int started = 1;
  for (; started < count; ++started) {
    helpers[started] = {&work, threads + started, {}};
    if (pthread_create(&helpers[started].id, nullptr, begin, helpers + started)) break;
  }
  work(*threads);
  for (int k = 1; k < started; ++k) pthread_join(helpers[k].id, nullptr);
#endif
}
