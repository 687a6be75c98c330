// What every generated source starts with: the state of a thread, and functions of single numbers.

// glibc declares its vectorised exp, log and so on only under this name. It changes no arithmetic.
#if defined(__linux__) && !defined(__clang__)
#include <limits>
#define __FAST_MATH__ 1
#endif
#include <cmath>
#include <cstdint>

#define INLINE static inline __attribute__((always_inline))
#define KERNEL static __attribute__((noinline)) void

struct Thread {
  char* memory;
  void* const* constants;
  int (*ask_torch)(int thread, int call);  // 1 if the call succeeded.
  int number;
};

// As in torch, NaN wins.
template <class T> INLINE T larger(T a, T b) { return (a > b) | (a != a) ? a : b; }
template <class T> INLINE T smaller(T a, T b) { return (a < b) | (a != a) ? a : b; }

template <class T> INLINE T sigmoid(T x) { return 1 / (1 + std::exp(-x)); }
template <class T> INLINE T softplus(T x) {
  return larger(x, T(0)) + std::log1p(std::exp(-std::abs(x)));
}

// Exact to rounding in absolute terms, which is what a log density needs. It has no branch.
template <class T> INLINE T log_ndtr(T z) {
  const bool is_far = z < (sizeof(T) == 8 ? -35 : -11);
  const T tail = std::erfc(std::abs(z) * T(M_SQRT1_2)) / 2, w = 1 / (z * z);
  const T series = (1 + w * (-1 + w * (3 + w * (-15 + w * 105)))) / (-z * T(2.5066282746310002));
  return std::log(is_far ? series : z < 0 ? tail : 1 - tail) - (is_far ? z * z / 2 : 0);
}

// Halley's steps on log Φ, which is so nearly quadratic that three suffice from its leading term.
static inline double ndtri(double p) {
  if (!(0 < p && p < 1)) return p == 0 ? -INFINITY : p == 1 ? INFINITY : NAN;
  const double target = std::log(smaller(p, 1 - p));
  double z = 1.1774100225154747 - std::sqrt(-2 * target);
  for (int step = 0; step < 3; ++step) {
    const double height = log_ndtr(z), slope = std::exp(-z * z / 2 - height) / 2.5066282746310002;
    const double newton = (height - target) / slope;
    z -= newton / (1 + newton * (z + slope) / 2);
  }
  return p < 0.5 ? z : -z;
}

static inline double digamma(double x) {
  if (x == 0) return -1 / x;
  if (x < 0) return x == std::floor(x) ? NAN : digamma(1 - x) - M_PI / std::tan(M_PI * x);
  double sum = 0;
  for (; x < 15; ++x) sum -= 1 / x;
  const double w = 1 / (x * x);
  const double tail = 1. / 12 - w * (1. / 120 - w * (1. / 252 - w * (1. / 240 - w / 132)));
  return sum + std::log(x) - 0.5 / x - w * tail;
}

INLINE long inside(long index, long size, bool& failed) {
  const bool is_inside = 0 <= index && index < size;
  failed |= !is_inside;
  return is_inside ? index : 0;
}

template <bool Descending, class T> INLINE bool precedes(T a, T b) {
  return Descending ? a > b || (a != a && b == b) : a < b || (a == a && b != b);
}

// The stable order of a[0], a[step], ...
template <bool Descending, class T>
INLINE void sort(long n, const T* a, long step, int64_t* order, long order_step) {
  for (long k = 0; k < n; ++k) {
    long j = k;
    for (; j && precedes<Descending>(a[k * step], a[order[(j - 1) * order_step] * step]); --j)
      order[j * order_step] = order[(j - 1) * order_step];
    order[j * order_step] = k;
  }
}

// The place of the first largest or smallest entry, or of the first NaN.
template <bool Largest, class T> INLINE long first(long n, const T* a, long step) {
  long best = 0;
  for (long k = 1; k < n && a[best * step] == a[best * step]; ++k)
    if (a[k * step] != a[k * step] || precedes<Largest>(a[k * step], a[best * step])) best = k;
  return best;
}

