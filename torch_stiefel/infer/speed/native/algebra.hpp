// Products of any strides, and factorisations of small contiguous matrices in row-major order.
// Outputs come first, and each is wholly written whatever the input, NaN included.

template <class T> INLINE void exchange(T& a, T& b) { const T kept = a; a = b; b = kept; }

template <long N, class T> INLINE T dot(const T* a, const T* b) {
  T sum = 0;
  if constexpr (N < 8) {
    for (long i = 0; i < N; ++i) sum += a[i] * b[i];
  } else {
#pragma omp simd reduction(+ : sum)
    for (long i = 0; i < N; ++i) sum += a[i] * b[i];
  }
  return sum;
}

// out (M × N) = a (M × K) b (K × N), where OI and OJ are the strides of out, and so on.
#define PRODUCT class T, long M, long N, long K, long OI, long OJ, long AI, long AK

template <PRODUCT, long BK, long BJ> INLINE void small_product(T* out, const T* a, const T* b) {
  T sums[M][N] = {};
  if constexpr (AK == 1 && BK == 1 && K >= 16) {
    for (long i = 0; i < M; ++i)
      for (long j = 0; j < N; ++j) sums[i][j] = dot<K>(a + i * AI, b + j * BJ);
  } else {
    for (long k = 0; k < K; ++k)
      for (long i = 0; i < M; ++i)
        for (long j = 0; j < N; ++j) sums[i][j] += a[i * AI + k * AK] * b[k * BK + j * BJ];
  }
  for (long i = 0; i < M; ++i)
    for (long j = 0; j < N; ++j) out[i * OI + j * OJ] = sums[i][j];
}

// A panel is K rows of two vectors. Here up to five rows of `a` meet one, all in registers.
template <class T> constexpr long WIDTH = 64 / sizeof(T);

template <PRODUCT> INLINE void tile(T* out, const T* a, const T* panel) {
  typedef T Vector __attribute__((vector_size(32), aligned(sizeof(T)), may_alias));
  const Vector* b = (const Vector*)panel;
  Vector sums[M][2];
#pragma GCC unroll 5
  for (long i = 0; i < M; ++i) sums[i][0] = sums[i][1] = Vector{};
  for (long k = 0; k < K; ++k)
#pragma GCC unroll 5
    for (long i = 0; i < M; ++i) {
      sums[i][0] += a[i * AI + k * AK] * b[2 * k];
      sums[i][1] += a[i * AI + k * AK] * b[2 * k + 1];
    }
#pragma GCC unroll 5
  for (long i = 0; i < M; ++i) {
    if constexpr (OJ == 1 && N == WIDTH<T>) {
      ((Vector*)(out + i * OI))[0] = sums[i][0], ((Vector*)(out + i * OI))[1] = sums[i][1];
    } else {
#pragma GCC unroll 16
      for (long j = 0; j < N; ++j)
        out[i * OI + j * OJ] = sums[i][j / (WIDTH<T> / 2)][j % (WIDTH<T> / 2)];
    }
  }
}

template <PRODUCT> INLINE void tiles(T* out, const T* a, const T* panel) {
#pragma GCC unroll 1
  for (long i = 0; i + 5 <= M; i += 5)
    tile<T, 5, N, K, OI, OJ, AI, AK>(out + i * OI, a + i * AI, panel);
  if constexpr (constexpr long done = M - M % 5; done < M)
    tile<T, M - done, N, K, OI, OJ, AI, AK>(out + done * OI, a + done * AI, panel);
}

// For a constant b, which has been cut into panels.
template <PRODUCT> INLINE void packed_product(T* out, const T* a, const T* b) {
  constexpr long W = WIDTH<T>, done = N - N % W;
#pragma GCC unroll 1
  for (long j = 0; j < done; j += W) tiles<T, M, W, K, OI, OJ, AI, AK>(out + j * OJ, a, b + j * K);
  if constexpr (done < N) tiles<T, M, N - done, K, OI, OJ, AI, AK>(out + done * OJ, a, b + done * K);
}

// The last panel overlaps the one before it.
template <PRODUCT, long BK, long BJ> INLINE void product(T* out, const T* a, const T* b, T* panel) {
  constexpr long W = WIDTH<T>;
#pragma GCC unroll 1
  for (long start = 0; start < N; start += W) {
    const long j = start < N - W ? start : N - W;
    for (long k = 0; k < K; ++k)
      for (long w = 0; w < W; ++w) panel[k * W + w] = b[k * BK + (j + w) * BJ];
    tiles<T, M, W, K, OI, OJ, AI, AK>(out + j * OJ, a, panel);
  }
}

template <long N> static void cholesky(double* l, int32_t* status, const double* a) {
  *status = 0;
  for (long i = 0; i < N; ++i)
    for (long j = 0; j < N; ++j) {
      double rest = j <= i ? a[i * N + j] : 0;
      for (long k = 0; k < j && j <= i; ++k) rest -= l[i * N + k] * l[j * N + k];
      if (j == i && !(rest > 0) && !*status) *status = i + 1;
      l[i * N + j] = j < i ? rest / l[j * N + j] : std::sqrt(rest);
    }
}

// In place in x (N × C), for the triangle of a, or of its transpose.
template <long N, long C, bool Upper, bool Unit, bool Transposed>
INLINE void substitute(double* x, const double* a) {
  for (long step = 0; step < N; ++step) {
    const long i = Upper ? N - 1 - step : step;
    for (long k = Upper ? i + 1 : 0; k < (Upper ? N : i); ++k)
      for (long c = 0; c < C; ++c)
        x[i * C + c] -= a[Transposed ? k * N + i : i * N + k] * x[k * C + c];
    if (!Unit)
      for (long c = 0; c < C; ++c) x[i * C + c] /= a[i * N + i];
  }
}

template <long N, long C, bool Upper, bool Unit>
static void solve_triangular(double* x, const double* a, const double* b) {
  for (long i = 0; i < N * C; ++i) x[i] = b[i];
  substitute<N, C, Upper, Unit, false>(x, a);
}

// With LAPACK's pivots, which count from 1.
template <long N>
static void lu_factor(double* lu, int32_t* pivots, int32_t* status, const double* a) {
  for (long i = 0; i < N * N; ++i) lu[i] = a[i];
  *status = 0;
  for (long k = 0; k < N; ++k) {
    long best = k;
    for (long i = k + 1; i < N; ++i)
      if (std::abs(lu[i * N + k]) > std::abs(lu[best * N + k])) best = i;
    pivots[k] = best + 1;
    for (long j = 0; j < N; ++j) exchange(lu[k * N + j], lu[best * N + j]);
    if (lu[k * N + k] == 0 && !*status) *status = k + 1;
    for (long i = k + 1; i < N && lu[k * N + k] != 0; ++i) {
      const double factor = lu[i * N + k] /= lu[k * N + k];
      for (long j = k + 1; j < N; ++j) lu[i * N + j] -= factor * lu[k * N + j];
    }
  }
}

template <long N, long C, bool Transposed>
static void lu_solve(double* x, const double* lu, const int32_t* pivots, const double* b) {
  const auto swap_row = [&](long k) {
    bool is_outside = false;
    const long other = inside(pivots[k] - 1, N, is_outside);
    for (long c = 0; c < C; ++c) exchange(x[k * C + c], x[other * C + c]);
  };
  for (long i = 0; i < N * C; ++i) x[i] = b[i];
  for (long k = 0; k < N && !Transposed; ++k) swap_row(k);
  substitute<N, C, false, !Transposed, Transposed>(x, lu);
  substitute<N, C, true, Transposed, Transposed>(x, lu);
  for (long k = N - 1; k >= 0 && Transposed; --k) swap_row(k);
}

template <long N> static void det(double* value, const double* lu, const int32_t* pivots) {
  *value = 1;
  for (long k = 0; k < N; ++k) *value *= pivots[k] == k + 1 ? lu[k * N + k] : -lu[k * N + k];
}

template <long N>
static void slogdet(double* sign, double* size, const double* lu, const int32_t* pivots) {
  *sign = 1, *size = 0;
  for (long k = 0; k < N; ++k) {
    const double entry = pivots[k] == k + 1 ? lu[k * N + k] : -lu[k * N + k];
    *sign *= (entry > 0) - (entry < 0), *size += std::log(std::abs(entry));
  }
}

// The plane rotation of Jacobi's methods, which makes [first, between; between, second] diagonal.
struct Turn {
  double tangent, cosine, sine;
  Turn(double first, double second, double between) {
    const double ratio = (second - first) / (2 * between);
    tangent = std::copysign(1 / (std::abs(ratio) + std::sqrt(1 + ratio * ratio)), ratio);
    cosine = 1 / std::sqrt(1 + tangent * tangent), sine = cosine * tangent;
  }
  template <long N, long Step = 1> void apply(double* x, double* y) const {
    for (long k = 0; k < N * Step; k += Step) {
      const double old = x[k];
      x[k] = cosine * old - sine * y[k], y[k] = sine * old + cosine * y[k];
    }
  }
};

constexpr int MOST_SWEEPS = 40;

// Scales x by a power of two, so that no square overflows, and returns it. NaN if x is not finite.
template <long N> INLINE double take_scale(double* x) {
  double most = 0;
  for (long i = 0; i < N; ++i) most = larger(most, std::abs(x[i]));
  if (most == 0 || (1e-60 < most && most < 1e60)) return 1;
  const double scale = most < INFINITY ? std::ldexp(1.0, std::ilogb(most)) : NAN;
  for (long i = 0; i < N; ++i) x[i] /= scale;
  return scale;
}

template <long N> INLINE void set_identity(double* a) {
  for (long i = 0; i < N * N; ++i) a[i] = i % (N + 1) == 0;
}

// Ascending eigenvalues, and eigenvectors as rows, from the lower triangle.
template <long N> static void eigh(double* values, double* rows, const double* lower) {
  double a[N * N];
  for (long i = 0; i < N; ++i)
    for (long j = 0; j < N; ++j) a[i * N + j] = lower[j <= i ? i * N + j : j * N + i];
  const double scale = take_scale<N * N>(a);
  set_identity<N>(rows);
  for (int sweep = 0, turned = 1; turned && sweep < MOST_SWEEPS; ++sweep) {
    turned = 0;
    for (long i = 0; i < N; ++i)
      for (long j = i + 1; j < N; ++j) {
        const double first = a[i * N + i], second = a[j * N + j], between = a[i * N + j];
        if (!(between * between > 1e-32 * std::abs(first * second))) continue;
        const Turn turn(first, second, between);
        turn.apply<N>(a + i * N, a + j * N), turn.apply<N, N>(a + i, a + j);
        turn.apply<N>(rows + i * N, rows + j * N);
        a[i * N + j] = a[j * N + i] = 0, turned = 1;
      }
  }
  for (long i = 0; i < N; ++i) values[i] = a[i * N + i] * scale;
  for (long i = 0; i < N; ++i) {
    const long best = i + first<false>(N - i, values + i, 1);
    exchange(values[i], values[best]);
    for (long k = 0; k < N; ++k) exchange(rows[i * N + k], rows[best * N + k]);
  }
}

// Replaces row i of `rows` (… × N) by a unit vector orthogonal to those before it.
template <long N> static void complete(double* rows, long i) {
  double* row = rows + i * N;
  for (long axis = 0; axis < N; ++axis) {
    for (long k = 0; k < N; ++k) row[k] = k == axis;
    for (long j = 0; j < 2 * i; ++j) {
      const double* other = rows + j % i * N, overlap = dot<N>(row, other);
      for (long k = 0; k < N; ++k) row[k] -= overlap * other[k];
    }
    if (const double square = dot<N>(row, row); square > 0.5 / N) {
      for (long k = 0; k < N; ++k) row[k] /= std::sqrt(square);
      return;
    }
  }
}

// Uᵀ (P × N), descending s and Vᵀ of the tall matrix whose columns are the rows of `columns`.
template <long N, long P>
static void svd(double* left, double* values, double* right, const double* columns) {
  for (long i = 0; i < P * N; ++i) left[i] = columns[i];
  const double scale = take_scale<P * N>(left);
  set_identity<P>(right);
  for (int sweep = 0, turned = 1; turned && sweep < MOST_SWEEPS; ++sweep) {
    turned = 0;
    for (long i = 0; i < P; ++i)
      for (long j = i + 1; j < P; ++j) {
        double *x = left + i * N, *y = left + j * N;
        const double first = dot<N>(x, x), second = dot<N>(y, y), between = dot<N>(x, y);
        if (!(between * between > 1e-31 * N * first * second)) continue;
        const Turn turn(first, second, between);
        turn.apply<N>(x, y), turn.apply<P>(right + i * P, right + j * P), turned = 1;
      }
  }
  for (long i = 0; i < P; ++i) values[i] = std::sqrt(dot<N>(left + i * N, left + i * N));
  for (long i = 0; i < P; ++i) {
    const long best = i + first<true>(P - i, values + i, 1);
    exchange(values[i], values[best]);
    for (long k = 0; k < P; ++k) exchange(right[i * P + k], right[best * P + k]);
    for (long k = 0; k < N; ++k) exchange(left[i * N + k], left[best * N + k]);
    if (values[i] <= 1e-15 * values[0]) complete<N>(left, i);
    else for (long k = 0; k < N; ++k) left[i * N + k] /= values[i];
  }
  for (long i = 0; i < P; ++i) values[i] *= scale;
}

// The recurrence of special/_series.py for one row of κ. False where it would take too long.
template <long N, long P, bool Special>
static bool langevin_series(double* value, double* gradient, const double* kappa) {
  constexpr long BITS = P - Special, SETS = 1 << BITS;
  double size = 0, term[SETS] = {1}, total[SETS] = {1}, following[SETS], damping[SETS];
  for (long i = 0; i < P; ++i) size += std::abs(kappa[i]);
  if (!(size <= 2e4)) return false;
  for (long s = 0; s < SETS; ++s) damping[s] = __builtin_popcountl(s) * (N - __builtin_popcountl(s));
  const auto toggle = [](long i) { return i < BITS ? 1L << i : SETS - 1; };
  const double shift = Special && kappa[P - 1] < 0 ? -2 * kappa[P - 1] : 0;
  *value = -shift;
  for (double m = 1, count = size + 8 * std::sqrt(size) + 13; m < count; ++m) {
    for (long s = 0; s < SETS; ++s) {
      following[s] = shift * term[s];
      for (long i = 0; i < P; ++i) following[s] += kappa[i] * term[s ^ toggle(i)];
    }
    for (long s = 0; s < SETS; ++s) total[s] += term[s] = following[s] * (1 / (m + damping[s]));
    if (const double scale = total[0]; scale > 1e100) {
      *value += std::log(scale);
      for (long s = 0; s < SETS; ++s) term[s] /= scale, total[s] /= scale;
    }
  }
  *value += std::log(total[0]);
  for (long i = 0; i < P; ++i) gradient[i] = total[toggle(i)] / total[0];
  return true;
}

