// Functions of each lane. Single numbers go to the C library, and the commonest vectors do not.

#define FROM_C(name)                                           \
  INLINE float name(float x) { return __builtin_##name##f(x); } \
  INLINE double name(double x) { return __builtin_##name(x); }
#define BY_LANE(name)                                         \
  template <class V> static V name(V x) {                     \
    for (int k = 0; k < LANES<V>; ++k) x[k] = name(x[k]);     \
    return x;                                                 \
  }
#define OF_TWO(name)                                                           \
  INLINE float name(float x, float y) { return __builtin_##name##f(x, y); }    \
  INLINE double name(double x, double y) { return __builtin_##name(x, y); }    \
  template <class V> static V name(V x, V y) {                                 \
    for (int k = 0; k < LANES<V>; ++k) x[k] = name(x[k], y[k]);                \
    return x;                                                                  \
  }

#ifdef FLOATS_PREFIX  // glibc has vector forms of these, under names that start so.
#define FROM_GLIBC(name, arguments, ...)                                                     \
  Floats name(__VA_ARGS__(Floats)) asm(FLOATS_PREFIX arguments #name "f") __attribute__((const)); \
  Doubles name(__VA_ARGS__(Doubles)) asm(DOUBLES_PREFIX arguments #name) __attribute__((const));
#else
#define FROM_GLIBC(...)
#endif
#define ONE(V) V
#define TWO(V) V, V
#define UNARY(name) FROM_C(name) BY_LANE(name) FROM_GLIBC(name, "v_", ONE)
#define BINARY(name) OF_TWO(name) FROM_GLIBC(name, "vv_", TWO)
#define ROUNDING(name) FROM_C(name) BY_LANE(name)

UNARY(acos) UNARY(acosh) UNARY(asin) UNARY(asinh) UNARY(atan) UNARY(atanh) UNARY(cos) UNARY(cosh)
UNARY(erf) UNARY(log10) UNARY(log2) UNARY(sin) UNARY(sinh) UNARY(tan)
BINARY(atan2) BINARY(hypot) BINARY(pow) OF_TWO(fmod) OF_TWO(copysign)
ROUNDING(ceil) ROUNDING(floor) ROUNDING(rint) ROUNDING(trunc)
FROM_C(exp) FROM_C(exp2) FROM_C(expm1) FROM_C(log) FROM_C(log1p) FROM_C(tanh)
FROM_C(erfc) FROM_C(lgamma) FROM_C(sqrt) FROM_C(fabs)

INLINE int64_t fmod(int64_t x, int64_t y) { return y == 0 || y == -1 ? 0 : x % y; }

template <class V> INLINE V fabs(V x) {
  if constexpr (LANES<V> == 1) {
    return x < 0 ? -x : x;
  } else {
    using Bits = typename Traits<V>::Bits;
    return (V)((Bits)x & ~(Bits)splat<V>(-0.0));
  }
}

// An x86 instruction, in its form for V.
#define INSTRUCTION(name, operands, ...)                            \
  if constexpr (IS_DOUBLE<V>) asm(name "pd " operands : __VA_ARGS__); \
  else asm(name "ps " operands : __VA_ARGS__)

template <class V> INLINE V sqrt(V x) {
#if VECTOR_BYTES > 16
  INSTRUCTION("vsqrt", "%0, %0", "+v"(x));
#else
  for (int k = 0; k < LANES<V>; ++k) x[k] = sqrt(x[k]);
#endif
  return x;
}

// c₀ + c₁x + c₂x² + …, two terms at a time, which halves the wait for the result.
template <class V> INLINE V polynomial(V, double last) { return splat<V>(last); }
template <class V, class... Rest>
INLINE V polynomial(V x, double first, double second, Rest... rest) {
  const V pair = Lane<V>(first) + x * Lane<V>(second);
  if constexpr (sizeof...(rest) == 0) return pair;
  else return pair + x * x * polynomial(x, rest...);
}

// Adding ROUNDER leaves the nearest integer in the last bits.
template <class V> constexpr Lane<V> ROUNDER = IS_DOUBLE<V> ? 0x1.8p52 : 0x1.8p23;
template <class V> constexpr int MANTISSA = IS_DOUBLE<V> ? 52 : 23;

// x 2ⁿ, for x near 1 and whole n up to 1.1 times the range of exponents.
template <class V> INLINE V scaled(V x, V n) {
#if VECTOR_BYTES == 64
  INSTRUCTION("vscalef", "%1, %0, %0", "+v"(x) : "v"(n));
  return x;
#else  // In two factors, so that the product overflows and underflows when it should.
  using Bits = typename Traits<V>::Bits;
  const Bits power = (Bits)(n + ROUNDER<V>) - (Bits)splat<V>(ROUNDER<V>), half = power >> 1;
  const Bits one = (Bits)splat<V>(1);
  return x * (V)(one + (half << MANTISSA<V>)) * (V)(one + ((power - half) << MANTISSA<V>));
#endif
}

// x = m 2ⁿ with m in [3/4, 3/2). Either m or n is what the logarithm of a special x must be.
template <class V> INLINE V mantissa(V x, V& n) {
  V m;
#if VECTOR_BYTES == 64
  INSTRUCTION("vgetmant", "$15, %1, %0", "=v"(m) : "v"(x));
  INSTRUCTION("vgetexp", "%1, %0", "=v"(n) : "v"(x));
  n = m < 1 ? n + 1 : n;
#else
  using T = Lane<V>;
  using Bits = typename Traits<V>::Bits;
  const auto is_tiny = x < T(0x1p-100);  // It may be subnormal.
  const Bits bits = (Bits)(is_tiny ? x * T(0x1p60) : x);
  const Bits power = (bits - (Bits)splat<V>(0.75)) >> MANTISSA<V>;
  m = (V)(bits - (power << MANTISSA<V>));
  n = (V)(power + (Bits)splat<V>(ROUNDER<V>)) - ROUNDER<V>;
  n = is_tiny ? n - 60 : n;
  n = x > 0 ? (x < T(INFINITY) ? n : x) : x == 0 ? splat<V>(-INFINITY) : splat<V>(NAN);
#endif
  return m;
}

// For |x| ≤ log(2) / 2.
template <class V> INLINE V expm1_series(V x) {
#define FIRST_TERMS 1. / 2, 1. / 6, 1. / 24, 1. / 120, 1. / 720, 1. / 5040
  if constexpr (IS_DOUBLE<V>)
    return x + x * x * polynomial(x, FIRST_TERMS, 1. / 40320, 1. / 362880, 1. / 3628800,
                                  1. / 39916800, 1. / 479001600, 1. / 6227020800);
  else return x + x * x * polynomial(x, FIRST_TERMS);
}

template <class V> INLINE V limited(V x, Lane<V> limit) {
  return fabs(x) > limit ? (x < 0 ? splat<V>(-limit) : splat<V>(limit)) : x;
}

template <class V> static inline V exp(V x) {
  using T = Lane<V>;
  x = limited(x, IS_DOUBLE<V> ? 760 : 110);
  const V n = (x * T(1.4426950408889634) + ROUNDER<V>) - ROUNDER<V>;
  x -= n * T(IS_DOUBLE<V> ? 6.93147180369123816490e-01 : 0.693359375);  // log 2, in two parts.
  x -= n * T(IS_DOUBLE<V> ? 1.90821492927058770002e-10 : -2.12194440e-4);
  return scaled(1 + expm1_series(x), n);
}

template <class V> static inline V exp2(V x) {
  x = limited(x, IS_DOUBLE<V> ? 1090 : 160);
  const V n = (x + ROUNDER<V>) - ROUNDER<V>;
  return scaled(1 + expm1_series((x - n) * Lane<V>(0.6931471805599453)), n);
}

template <class V> static inline V log(V x) {
  V n, series;
  const V m = mantissa(x, n), s = (m - 1) / (m + 1), w = s * s;  // log m = 2 artanh s.
  if constexpr (IS_DOUBLE<V>)
    series = polynomial(w, 2. / 3, 2. / 5, 2. / 7, 2. / 9, 2. / 11, 2. / 13, 2. / 15, 2. / 17,
                        2. / 19, 2. / 21);
  else series = polynomial(w, 2. / 3, 2. / 5, 2. / 7, 2. / 9);
  return n * Lane<V>(0.6931471805599453) + (2 * s + s * w * series);
}

template <class V> static inline V log1p(V x) {
  const V rounded = 1 + x, lost = (x - (rounded - 1)) / rounded;
  return log(rounded) + (lost == lost ? lost : V{});
}

template <class V> static inline V expm1(V x) {
  return fabs(x) < Lane<V>(0.34) ? expm1_series(x) : exp(x) - 1;
}

template <class V> static inline V tanh(V x) {
  const V fall = expm1(-2 * fabs(x)), size = -fall / (fall + 2);
  return x < 0 ? -size : size;
}

template <class V> static inline V sigmoid(V x) { return 1 / (1 + exp(-x)); }
template <class V> static inline V softplus(V x) { return larger(x, V{}) + log1p(exp(-fabs(x))); }

// exp(x²) erfc(x) for x ≥ 0. Times x + K, it is smooth in (x − K) / (x + K), where these are
// Chebyshev interpolants.
template <class V> static inline V scaled_erfc(V x) {
  constexpr Lane<V> K = IS_DOUBLE<V> ? 4 : 2;
  const V inverse = 1 / (x + K), u = 1 - 2 * K * inverse;
  if constexpr (IS_DOUBLE<V>)
    return inverse * polynomial(u,
        1.095995661000491, -0.9765487290808824, 0.7732087022652361, -0.5408538313131965,
        0.33085158787810337, -0.17401093724091568, 0.07638151490700863, -0.026370053328949945,
        0.0061120556821152045, -0.0002809589371945609, -0.0004550528495048933,
        0.00017681308475719695, -3.634558037436345e-06, -1.8861481777975764e-05,
        4.693043799316667e-06, 1.42495728038385e-06, -8.444415138513227e-07, -7.597760874906101e-08,
        1.231160742255897e-07, 8.276487613621898e-10, -1.5522062791612513e-08,
        2.6471770049944693e-10, 1.252169228211782e-09);
  else
    return inverse * polynomial(u,
        1.02158271, -0.687160625, 0.279471892, -0.0364434982, -0.0215066218, 0.00648746614,
        0.00306769409, -0.000862080043, -0.000609438173, 7.35287233e-05, 8.85768293e-05);
}

template <class V> static inline V erfc(V x) {
  const V tail = scaled_erfc(fabs(x)) * exp(-x * x);
  return x < 0 ? 2 - tail : tail;
}

template <class V> static inline V erfcx(V x) {
  const V tail = scaled_erfc(fabs(x));
  return x < 0 ? 2 * exp(x * x) - tail : tail;
}

// Exact to rounding in both tails: where Φ rounds to 1, what was lost is its logarithm.
template <class V> static inline V log_ndtr(V z) {
  using T = Lane<V>;
  const V factor = scaled_erfc(fabs(z) * T(0.7071067811865476)) * T(0.5);
  const V exponent = z * z * T(-0.5);
  const V tail = factor * exp(exponent), rounded = 1 - tail;
  return log(z < 0 ? factor : rounded) + (z < 0 ? exponent : (1 - rounded) - tail);
}

// Stirling's series, after a shift past 8.
template <class V> static V lgamma(V x) {
  using T = Lane<V>;
  if (any<V>(!((x > 0) & (x < T(1e30))))) {
    for (int k = 0; k < LANES<V>; ++k) x[k] = lgamma(x[k]);
    return x;
  }
  const V y = x < 8 ? x + 8 : x, inverse = 1 / y, pair = x * (x + 7);
  const V series = polynomial(inverse * inverse, 1. / 12, -1. / 360, 1. / 1260, -1. / 1680,
                              1. / 1188, -691. / 360360, 1. / 156);
  const V shift = x < 8 ? pair * (pair + 6) * (pair + 10) * (pair + 12) : splat<V>(1);
  return (y - T(0.5)) * log(y) - y + T(0.9189385332046728) + series * inverse - log(shift);
}

template <class V> static V digamma(V x) {
  using T = Lane<V>;
  constexpr T PI = 3.141592653589793;
  V y = x < 0 ? 1 - x : x, sum = V{};
  if (any<V>(x < 0))
    sum = x < 0 ? (x == floor(x) ? splat<V>(NAN) : -PI / tan(PI * (x - trunc(x)))) : sum;
  for (int k = 0; k < 10; k += 2) sum -= 1 / (y + T(k)) + 1 / (y + T(k + 1));
  const V inverse = 1 / (y + 10), w = inverse * inverse;
  const V series = polynomial(w, 1. / 12, -1. / 120, 1. / 252, -1. / 240, 1. / 132, -691. / 32760);
  return sum + log(y + 10) - T(0.5) * inverse - w * series;
}

// What is rare has a form for one double only.
#define RARE(name)                                                         \
  template <class V> static V name(V x) {                                  \
    if constexpr (LANES<V> == 1) x = name##_of_one(double(x));             \
    else for (int k = 0; k < LANES<V>; ++k) x[k] = name##_of_one(double(x[k])); \
    return x;                                                              \
  }

// Halley's steps on log Φ, which is so nearly quadratic that three suffice from its leading term.
template <class T> static T ndtri_of_one(T p) {
  if (!(0 < p && p < 1)) return p == 0 ? -INFINITY : p == 1 ? INFINITY : NAN;
  const T target = log(smaller(p, 1 - p));
  T z = 1.1774100225154747 - sqrt(-2 * target);
  for (int step = 0; step < 3; ++step) {
    const T height = log_ndtr(z), derivative = exp(-z * z / 2 - height) / 2.5066282746310002;
    const T newton = (height - target) / derivative;
    z -= newton / (1 + newton * (z + derivative) / 2);
  }
  return p < 0.5 ? z : -z;
}

// Near zero, a step of Newton's method restores the digits that 1 − |y| lost.
template <class T> static T erfinv_of_one(T y) {
  const T x = copysign(ndtri_of_one((1 - fabs(y)) / 2) * 0.7071067811865476, y);
  return fabs(y) < 0.5 ? x - (erf(x) - y) * exp(x * x) * 0.886226925452758 : x;
}

// The series stops where torch's does, at a relative error of 5e-10.
template <class T> static T trigamma_of_one(T x) {
  const T sine = sin(3.141592653589793 * x) / 3.141592653589793, y = x < 0.5 ? 1 - x : x;
  const T inverse = 1 / (y + 6), w = inverse * inverse;
  T sum = inverse + w / 2 + w * inverse * polynomial(w, 1. / 6, -1. / 30, 1. / 42);
  for (int k = 0; k < 6; ++k) sum += 1 / ((y + k) * (y + k));
  return x < 0.5 ? 1 / (sine * sine) - sum : sum;
}

// exp(−|x|) I(x) of order 0 or 1, by the power series or the asymptotic one.
template <class T> static T scaled_bessel(int order, T x) {
  const T size = fabs(x);
  T term = size > 20 ? 1 / sqrt(6.283185307179586 * size) : exp(-size) * (order ? size / 2 : 1);
  T sum = term;
  for (int k = 1; k < 40 && fabs(term) > 1e-17 * sum; ++k)
    sum += term *= size > 20 ? ((2 * k - 1) * (2 * k - 1) - 4 * order) / (8 * k * size)
                             : size * size / (4 * k * (k + order));
  return order && x < 0 ? -sum : sum;
}
template <class T> static T i0e_of_one(T x) { return scaled_bessel(0, x); }
template <class T> static T i1e_of_one(T x) { return scaled_bessel(1, x); }

RARE(ndtri) RARE(erfinv) RARE(trigamma) RARE(i0e) RARE(i1e)

// As in Python, it has the divisor's sign.
template <class V> INLINE V remainder(V x, V y) {
  const V rest = fmod(x, y);
  return (rest != 0) & ((rest < 0) != (y < 0)) ? rest + y : rest;
}

template <class V> INLINE V floor_divide(V x, V y) {
  if constexpr (__is_same(V, int64_t)) {
    return y == 0 ? 0 : y == -1 ? -x : (x - remainder(x, y)) / y;
  } else {
    const V rest = fmod(x, y), towards_zero = rint((x - rest) / y);
    return y == 0 ? x / y : remainder(x, y) != rest ? towards_zero - 1 : towards_zero;
  }
}
