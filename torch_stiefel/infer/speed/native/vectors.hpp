// Numbers and vectors of them. A template in V serves both, so one expression serves any kernel.
// Vectors are explicit, and no system header is read: both keep the compiler's work small.

#define INLINE static inline __attribute__((always_inline))
#define INFINITY __builtin_inff()
#define NAN __builtin_nanf("")

typedef __INT64_TYPE__ int64_t;
typedef __INT32_TYPE__ int32_t;
typedef __UINT8_TYPE__ uint8_t;

template <class V> struct Traits {
  using Lane = V;
  static constexpr int LANES = 1;
};

// `double4` holds 4 doubles, and `loose_double4` is the same at any address.
#define VECTOR(T, Integer, W, Halved)                                                           \
  typedef T T##W __attribute__((vector_size(W * sizeof(T))));                                   \
  typedef T loose_##T##W __attribute__((vector_size(W * sizeof(T)), aligned(4), may_alias));    \
  template <> struct Traits<T##W> {                                                             \
    using Lane = T;                                                                             \
    using Half = Halved;                                                                        \
    typedef Integer Bits __attribute__((vector_size(W * sizeof(T))));                           \
    static constexpr int LANES = W;                                                             \
  };
#define VECTORS(T, Integer)   \
  VECTOR(T, Integer, 2, T)    \
  VECTOR(T, Integer, 4, T##2) \
  VECTOR(T, Integer, 8, T##4) VECTOR(T, Integer, 16, T##8)
VECTORS(float, int32_t)
VECTORS(double, int64_t)

// The processor's widest.
typedef float Floats __attribute__((vector_size(VECTOR_BYTES)));
typedef double Doubles __attribute__((vector_size(VECTOR_BYTES)));

template <class V> using Lane = typename Traits<V>::Lane;
template <class V> constexpr int LANES = Traits<V>::LANES;
template <class V> constexpr bool IS_DOUBLE = sizeof(Lane<V>) == 8;

template <class V> INLINE V splat(Lane<V> x) { return x - V{}; }

template <class V> INLINE V load(const void* place) {
  V x;
  __builtin_memcpy(&x, place, sizeof x);
  return x;
}

template <class V> INLINE void store(void* place, V x) { __builtin_memcpy(place, &x, sizeof x); }

// As in torch, NaN wins.
template <class V> INLINE V larger(V a, V b) { return (a > b) | (a != a) ? a : b; }
template <class V> INLINE V smaller(V a, V b) { return (a < b) | (a != a) ? a : b; }
template <class V> INLINE V plus(V a, V b) { return a + b; }
template <class V> INLINE V times(V a, V b) { return a * b; }

// `across_plus` adds up the lanes of a vector, and so on.
#define ACROSS(combine)                                                                     \
  template <class V> INLINE Lane<V> across_##combine(V x) {                                 \
    if constexpr (LANES<V> == 1) {                                                          \
      return x;                                                                             \
    } else {                                                                                \
      union { V whole; typename Traits<V>::Half halves[2]; } parts = {x};                   \
      return across_##combine(combine(parts.halves[0], parts.halves[1]));                   \
    }                                                                                       \
  }
ACROSS(plus) ACROSS(times) ACROSS(larger) ACROSS(smaller)

template <class V, class Mask> INLINE bool any(Mask mask) {
  return across_plus(mask ? splat<V>(1) : V{}) != 0;
}

template <class V, class T> INLINE V load_converted(const T* x) {
  if constexpr (__is_same(T, Lane<V>)) return load<V>(x);
  V values;
#pragma GCC unroll 16
  for (int k = 0; k < LANES<V>; ++k) values[k] = x[k];
  return values;
}

// Among places that ascend, the first and the last show whether all are neighbours.
template <class V, bool Ascending> INLINE bool is_run(const int32_t* places) {
  return Ascending && places[LANES<V> - 1] - places[0] == LANES<V> - 1;
}

template <class V, bool Ascending, class T> INLINE V gather(const T* table, const int32_t* places) {
  if constexpr (LANES<V> == 1) {
    return table[*places];
  } else {
    if (is_run<V, Ascending>(places)) return load_converted<V>(table + *places);
    V values;
#pragma GCC unroll 16
    for (int k = 0; k < LANES<V>; ++k) values[k] = table[places[k]];
    return values;
  }
}

template <bool Ascending, class T, class V>
INLINE void scatter_add(T* table, const int32_t* places, V values) {
  if constexpr (LANES<V> == 1) {
    table[*places] += values;
  } else if (__is_same(T, Lane<V>) && is_run<V, Ascending>(places)) {
    store(table + *places, load<V>(table + *places) + values);
  } else {
#pragma GCC unroll 16
    for (int k = 0; k < LANES<V>; ++k) table[places[k]] += values[k];
  }
}

// For an index that depends on the input. A negative one may count from the end.
INLINE long inside(long index, long size, int& status, bool wraps = false) {
  index += wraps && index < 0 ? size : 0;
  const bool is_inside = 0 <= index && index < size;
  status |= !is_inside;
  return is_inside ? index : 0;
}
