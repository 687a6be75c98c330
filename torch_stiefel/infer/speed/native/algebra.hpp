// Sorting, and factorisations of small contiguous matrices in row-major order.
// Outputs come first, and each is wholly written whatever the input, NaN included.

template <class T> INLINE void exchange(T& a, T& b) { const T kept = a; a = b; b = kept; }

template <bool Descending, class T> INLINE bool precedes(T a, T b) {
  return Descending ? a > b || (a != a && b == b) : a < b || (a == a && b != b);
}

// The stable order of a[0], a[step], ..., by Shell's method.
template <bool Descending, class T>
static void sort(long n, const T* a, long step, int64_t* order, long order_step) {
  for (long k = 0; k < n; ++k) order[k * order_step] = k;
  for (long gap = n / 3 + 1, last = 0; last != 1; last = gap, gap = gap / 3 + 1)
    for (long k = gap; k < n; ++k) {
      const long moved = order[k * order_step];
      long j = k;
      for (; j >= gap; j -= gap) {
        const long other = order[(j - gap) * order_step];
        const T x = a[moved * step], y = a[other * step];
        if (!precedes<Descending>(x, y) && (precedes<Descending>(y, x) || other < moved)) break;
        order[j * order_step] = other;
      }
      order[j * order_step] = moved;
    }
}

// The place of the first largest or smallest entry, or of the first NaN.
template <bool Largest, class T> INLINE long first(long n, const T* a, long step) {
  long best = 0;
  for (long k = 1; k < n && a[best * step] == a[best * step]; ++k)
    if (a[k * step] != a[k * step] || precedes<Largest>(a[k * step], a[best * step])) best = k;
  return best;
}

template <long N> INLINE double dot(const double* a, const double* b) {
  constexpr long W = LANES<Doubles>, WHOLE = N - N % W;
  Doubles sums = {};
  for (long i = 0; i < WHOLE; i += W) sums += load<Doubles>(a + i) * load<Doubles>(b + i);
  double sum = WHOLE ? across_plus(sums) : 0;
  for (long i = WHOLE; i < N; ++i) sum += a[i] * b[i];
  return sum;
}

// x += factor y
template <long N> INLINE void add_multiple(double* x, double factor, const double* y) {
  constexpr long W = LANES<Doubles>, WHOLE = N - N % W;
  for (long i = 0; i < WHOLE; i += W)
    store(x + i, load<Doubles>(x + i) + factor * load<Doubles>(y + i));
  for (long i = WHOLE; i < N; ++i) x[i] += factor * y[i];
}

template <long N> static void cholesky(double* l, int32_t* status, const double* a) {
  *status = 0;
  for (long i = 0; i < N; ++i)
    for (long j = 0; j < N; ++j) {
      double rest = j <= i ? a[i * N + j] : 0;
      for (long k = 0; k < j && j <= i; ++k) rest -= l[i * N + k] * l[j * N + k];
      if (j == i && !(rest > 0) && !*status) *status = i + 1;
      l[i * N + j] = j < i ? rest / l[j * N + j] : sqrt(rest);
    }
}

// In place in x (N × C), for the triangle of a, or of its transpose.
template <long N, long C, bool Upper, bool Unit, bool Transposed>
INLINE void substitute(double* x, const double* a) {
  for (long step = 0; step < N; ++step) {
    const long i = Upper ? N - 1 - step : step;
    for (long k = Upper ? i + 1 : 0; k < (Upper ? N : i); ++k)
      add_multiple<C>(x + i * C, -a[Transposed ? k * N + i : i * N + k], x + k * C);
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
      if (fabs(lu[i * N + k]) > fabs(lu[best * N + k])) best = i;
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
    int is_outside = 0;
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
    *sign *= (entry > 0) - (entry < 0), *size += log(fabs(entry));
  }
}

// The plane rotation of Jacobi's methods, which makes [first, between; between, second] diagonal.
template <class V> struct Turn {
  V cosine, sine, tangent;
  template <class Mask> Turn(V first, V second, V between, Mask is_wanted) {
    const V gap = (second - first) * Lane<V>(0.5), radius = sqrt(gap * gap + between * between);
    const V adjacent = fabs(gap) + radius, opposite = gap < 0 ? -between : between;
    const V inverse = 1 / sqrt(2 * radius * adjacent);
    cosine = is_wanted ? adjacent * inverse : splat<V>(1);
    sine = is_wanted ? opposite * inverse : V{}, tangent = is_wanted ? opposite / adjacent : V{};
  }
  template <long N> __attribute__((always_inline)) void apply(V* x, V* y) const {
#pragma GCC unroll 4
    for (long k = 0; k < N; ++k) {
      const V old = x[k];
      x[k] = cosine * old - sine * y[k], y[k] = sine * old + cosine * y[k];
    }
  }
};

constexpr int MOST_SWEEPS = 40;

// Scales x so that no square overflows, and returns the scale. NaN if x is not finite.
template <long N, class V> INLINE V take_scale(V* x) {
  V most = {};
  for (long i = 0; i < N; ++i) most = larger(most, fabs(x[i]));
  const V scale = most == 0 ? splat<V>(1) : most + (most - most);
  for (long i = 0; i < N; ++i) x[i] /= scale;
  return scale;
}

template <long N, class V> INLINE void set_identity(V* a) {
  for (long i = 0; i < N * N; ++i) a[i] = V{};
  for (long i = 0; i < N; ++i) a[i * N + i] = splat<V>(1);
}

// Ascending eigenvalues, and eigenvectors as rows, from the lower triangle. Each lane is a matrix.
// The vectors' signs are not LAPACK's.
template <long N, class V> static void eigh(V* values, V* rows, const V* lower) {
  constexpr Lane<V> NEGLIGIBLE = IS_DOUBLE<V> ? 1e-32 : 1e-15;
  V a[N * N];
  for (long i = 0; i < N; ++i)
    for (long j = 0; j <= i; ++j) a[i * N + j] = a[j * N + i] = lower[i * N + j];
  const V scale = take_scale<N * N>(a);
  set_identity<N>(rows);
  for (int sweep = 0, turned = 1; turned && sweep < MOST_SWEEPS; ++sweep) {
    turned = 0;
    for (long i = 0; i < N; ++i)
      for (long j = i + 1; j < N; ++j) {
        const V first = a[i * N + i], second = a[j * N + j], between = a[i * N + j];
        const auto is_wanted = between * between > NEGLIGIBLE * (fabs(first * second) + NEGLIGIBLE);
        if (!any<V>(is_wanted)) continue;
        const Turn<V> turn(first, second, between, is_wanted);
        turn.template apply<N>(a + i * N, a + j * N);
        turn.template apply<N>(rows + i * N, rows + j * N);
#pragma GCC unroll 4
        for (long k = 0; k < N; ++k) a[k * N + i] = a[i * N + k], a[k * N + j] = a[j * N + k];
        a[i * N + i] = first - turn.tangent * between;
        a[j * N + j] = second + turn.tangent * between;
        a[i * N + j] = a[j * N + i] = V{}, turned = 1;
      }
  }
  for (long i = 0; i < N; ++i) values[i] = a[i * N + i] * scale;
  for (long i = 0; i < N; ++i)
    for (long j = i + 1; j < N; ++j) {
      const auto is_less = values[j] < values[i];
      const auto order = [&](V& x, V& y) {
        const V old = x;
        x = is_less ? y : x, y = is_less ? old : y;
      };
      order(values[i], values[j]);
      for (long k = 0; k < N; ++k) order(rows[i * N + k], rows[j * N + k]);
    }
}

// Replaces row i of `rows` (… × N) by a unit vector orthogonal to those before it.
template <long N> static void complete(double* rows, long i) {
  double* row = rows + i * N;
  for (long axis = 0; axis < N; ++axis) {
    for (long k = 0; k < N; ++k) row[k] = k == axis;
    for (long j = 0; j < 2 * i; ++j) {
      const double* other = rows + j % i * N, overlap = dot<N>(row, other);
      add_multiple<N>(row, -overlap, other);
    }
    if (const double square = dot<N>(row, row); square > 0.5 / N) {
      for (long k = 0; k < N; ++k) row[k] /= sqrt(square);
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
        const Turn<double> turn(first, second, between, true);
        turn.apply<N>(x, y), turn.apply<P>(right + i * P, right + j * P), turned = 1;
      }
  }
  for (long i = 0; i < P; ++i) values[i] = sqrt(dot<N>(left + i * N, left + i * N));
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

// Qᵀ (C × N) and Rᵀ (P × C) of the transpose of `columns`, with LAPACK's signs.
template <long N, long P, long C> static void qr(double* q, double* r, const double* columns) {
  double a[P * N], v[N];
  for (long i = 0; i < P * N; ++i) a[i] = columns[i];
  const double scale = take_scale<P * N>(a);
  constexpr long STEPS = N < P ? N : P;
  double weights[STEPS];
  const auto reflect = [&](long k, double* first, long count) {
    for (long i = 0; i < N; ++i) v[i] = i < k ? 0 : i == k ? 1 : a[k * N + i];
    for (double* x = first; x < first + count * N; x += N)
      add_multiple<N>(x, -weights[k] * dot<N>(x, v), v);
  };
  for (long k = 0; k < STEPS; ++k) {
    double *x = a + k * N, below = 0;
    for (long i = k + 1; i < N; ++i) below += x[i] * x[i];
    const double diagonal = below == 0 ? x[k] : sqrt(x[k] * x[k] + below) * (x[k] < 0 ? 1 : -1);
    weights[k] = below == 0 ? 0 : (diagonal - x[k]) / diagonal;
    for (long i = k + 1; i < N && below != 0; ++i) x[i] /= x[k] - diagonal;
    x[k] = diagonal;
    reflect(k, x + N, P - k - 1);
  }
  for (long j = 0; j < P; ++j)
    for (long i = 0; i < C; ++i) r[j * C + i] = i <= j ? a[j * N + i] * scale : 0;
  for (long i = 0; i < C * N; ++i) q[i] = i / N == i % N;
  for (long k = STEPS - 1; k >= 0; --k) reflect(k, q + k * N, C - k);
}

// Taylor's series of a matrix that has been halved until its norm is under 1, squared back.
template <long N> static void matrix_exp(double* out, const double* a) {
  double norm = 0, old[N * N];
  for (long i = 0; i < N * N; ++i) norm += a[i] * a[i];
  const int halvings = norm > 1 && norm < INFINITY ? __builtin_ilogb(norm) / 2 + 1 : 0;
  const auto multiply = [&](const double* left, double factor, double diagonal) {
    for (long i = 0; i < N * N; ++i) old[i] = out[i], out[i] = 0;
    for (long i = 0; i < N; ++i) {
      for (long k = 0; k < N; ++k)
        add_multiple<N>(out + i * N, factor * left[i * N + k], old + k * N);
      out[i * N + i] += diagonal;
    }
  };
  set_identity<N>(out);
  for (int order = 18; order; --order) multiply(a, __builtin_ldexp(1.0 / order, -halvings), 1);
  for (int k = 0; k < halvings; ++k) multiply(old, 1, 0);
}

// The recurrence of special/_series.py for one row of κ. False where it would take too long.
template <long N, long P, bool Special>
static bool langevin_series(double* value, double* gradient, const double* kappa) {
  constexpr long BITS = P - Special, SETS = 1 << BITS;
  double size = 0, term[SETS] = {1}, total[SETS] = {1}, following[SETS], damping[SETS];
  for (long i = 0; i < P; ++i) size += fabs(kappa[i]);
  if (!(size <= 2e4)) return false;
  for (long s = 0; s < SETS; ++s)
    damping[s] = __builtin_popcountl(s) * (N - __builtin_popcountl(s));
  const auto toggle = [](long i) { return i < BITS ? 1L << i : SETS - 1; };
  const double shift = Special && kappa[P - 1] < 0 ? -2 * kappa[P - 1] : 0;
  *value = -shift;
  for (double m = 1, count = size + 8 * sqrt(size) + 13; m < count; ++m) {
    for (long s = 0; s < SETS; ++s) {
      following[s] = shift * term[s];
      for (long i = 0; i < P; ++i) following[s] += kappa[i] * term[s ^ toggle(i)];
    }
    for (long s = 0; s < SETS; ++s) total[s] += term[s] = following[s] * (1 / (m + damping[s]));
    if (const double scale = total[0]; scale > 1e100) {
      *value += log(scale);
      for (long s = 0; s < SETS; ++s) term[s] /= scale, total[s] /= scale;
    }
  }
  *value += log(total[0]);
  for (long i = 0; i < P; ++i) gradient[i] = total[toggle(i)] / total[0];
  return true;
}

constexpr long integer_power(long x, long k) { return k ? x * integer_power(x, k - 1) : 1; }

// The recurrence of special/_tuples.py, for x = N eigenvalues and then P weights. Levels are twice
// the eigenvalues of L, ascending. False where the exponent ranges over more than Reach.
template <long N, long P, long Reach, long... Levels>
static bool bingham_series(double* value, double* gradient, const double* x) {
  constexpr long GRID = integer_power(N, P), FACE = GRID / N, PAIRS = P * (P - 1) / 2;
  constexpr long levels[] = {Levels...};
  struct {
    int place, row[P], face[P], swapped[PAIRS];
    double s, term, total;
  } tuples[GRID], *end = tuples;
  double pieces[2][GRID], least = 1e308, most = -1e308;
  for (long place = 0; place < GRID; ++place) {
    bool is_distinct = true;
    end->place = place, end->s = 0, end->term = end->total = 1;
    for (long j = 0, step = 1, pair = 0; j < P; ++j, step *= N) {
      end->row[j] = place / step % N, end->s += x[N + j] * x[end->row[j]];
      end->face[j] = j * FACE + place / (step * N) * step + place % step;
      for (long k = 0, other = 1; k < j; ++k, other *= N) {
        is_distinct &= end->row[j] != end->row[k];
        end->swapped[pair++] = place + (end->row[k] - end->row[j]) * (step - other);
      }
    }
    if (!(fabs(end->s) < 1e300)) return false;
    if (is_distinct) least = smaller(least, end->s), most = larger(most, end->s), ++end;
  }
  if (most - least > Reach) return false;
  double mass = end - tuples;
  *value = least;
  for (double m = 1, count = most - least + 8 * sqrt(most - least) + 13; m < count; ++m) {
    double *piece = pieces[0], *next = pieces[1], factor = 1, inverse = 1 / m;
    for (auto t = tuples; t < end; ++t) piece[t->place] = t->term *= (t->s - least) * inverse;
    // (m + L)⁻¹ as a polynomial in L, in Newton's form.
    for (long level = 1; level < long(sizeof...(Levels)); ++level, exchange(piece, next)) {
      double sums[P * FACE] = {}, diagonal = levels[level - 1] - P * (N - P + 1) - PAIRS;
      factor /= 2 * m + levels[level];
      for (auto t = tuples; t < end; ++t) for (int face : t->face) sums[face] += piece[t->place];
      for (auto t = tuples; t < end; ++t) {
        double moved = diagonal * piece[t->place];
        for (int face : t->face) moved += sums[face];
        for (int other : t->swapped) moved += piece[other];
        t->term += factor * (next[t->place] = moved);
      }
    }
    for (auto t = tuples; t < end; ++t) t->total += t->term, mass += t->term;
    if (mass > 1e100) {
      for (auto t = tuples; t < end; ++t) t->term /= mass, t->total /= mass;
      *value += log(mass), mass = 1;
    }
  }
  *value += log(mass / (end - tuples));
  for (long i = 0; i < N + P; ++i) gradient[i] = 0;
  for (auto t = tuples; t < end; ++t)
    for (long j = 0; j < P; ++j) {
      gradient[t->row[j]] += t->total / mass * x[N + j];
      gradient[N + j] += t->total / mass * x[t->row[j]];
    }
  return true;
}
