// Values that hold one problem instance in each SIMD lane.
//
// The including file defines LANES, and MASK, the integer type as wide as its main float type.
// No standard header is included, because parsing one takes longer than a small program.
#pragma once

#define INLINE static inline __attribute__((always_inline))
#define OUTLINE static __attribute__((noinline))
#define UNROLL _Pragma("GCC unroll 16")

using f32 = float;
using f64 = double;
using i8 = __INT8_TYPE__;
using i16 = __INT16_TYPE__;
using i32 = __INT32_TYPE__;
using i64 = __INT64_TYPE__;
using u8 = __UINT8_TYPE__;
using u16 = __UINT16_TYPE__;
using u32 = __UINT32_TYPE__;
using u64 = __UINT64_TYPE__;
using b8 = u8;  // XLA's boolean: one byte, 0 or 1

template <class T, int N>
struct VectorOf {
  typedef T type __attribute__((vector_size(N * sizeof(T))));
};
template <class T>
using Vec = typename VectorOf<T, LANES>::type;
using Mask = Vec<MASK>;  // a boolean in each lane: 0 or -1

template <class A, class B>
constexpr bool same = false;
template <class A>
constexpr bool same<A, A> = true;
template <class T>
constexpr bool is_real = same<T, f32> || same<T, f64>;

// The instances that one call of a program works on. Lanes past `count` repeat the last one.
struct Group {
  void* const* inputs;
  void* const* outputs;
  char* shared;   // written once for each call, by the part that no instance affects
  char* scratch;  // this thread's own
  i64 first, count;
  i64 instance(int lane) const { return first + (lane < count ? lane : count - 1); }
};

// Subtracting zero keeps the sign of -0.0, so compilers reduce this to a broadcast.
template <class V, class T>
INLINE V splat(T value) { return value - V{}; }

INLINE bool any(Mask mask) {
  MASK found = 0;
  UNROLL for (int lane = 0; lane < LANES; ++lane) found |= mask[lane];
  return found;
}

template <class V>
INLINE V blend(Mask mask, V yes, V no) {
  return __builtin_convertvector(mask, decltype(yes < no)) ? yes : no;
}

// As in XLA, a NaN on either side wins.
template <class V>
INLINE V maximum(V a, V b) { V larger = a > b ? a : b; return a != a ? a : larger; }
template <class V>
INLINE V minimum(V a, V b) { V smaller = a < b ? a : b; return a != a ? a : smaller; }

INLINE f32 absolute(f32 x) { return __builtin_fabsf(x); }
INLINE f64 absolute(f64 x) { return __builtin_fabs(x); }
INLINE Vec<f32> absolute(Vec<f32> x) { return (Vec<f32>)((Vec<u32>)x & (~u32(0) >> 1)); }
INLINE Vec<f64> absolute(Vec<f64> x) { return (Vec<f64>)((Vec<u64>)x & (~u64(0) >> 1)); }

// Applies a scalar function lane by lane, for operations without a vector form.
template <class R, auto function, class... V>
OUTLINE R each(V... x) {
  R result{};
  for (int lane = 0; lane < LANES; ++lane) result[lane] = function(x[lane]...);
  return result;
}

INLINE f32 root(f32 x) { return __builtin_sqrtf(x); }
INLINE f64 root(f64 x) { return __builtin_sqrt(x); }
template <class V>
INLINE V root(V x) {
#ifdef __AVX__
  if constexpr (sizeof(V) >= 16 && sizeof(V) <= REGISTER_BYTES) {
    if constexpr (sizeof(x[0]) == 8) asm("vsqrtpd %1, %0" : "=v"(x) : "v"(x));
    else asm("vsqrtps %1, %0" : "=v"(x) : "v"(x));
    return x;
  }
#endif
  UNROLL for (int lane = 0; lane < LANES; ++lane) x[lane] = root(x[lane]);
  return x;
}

// Integer division and conversion never trap, and give XLA's results where C++ gives none.
template <class T>
static T quotient(T a, T b) {
  return b == 0 ? T(-1) : T(-1) < 0 && b == T(-1) ? T(0 - u64(a)) : T(a / b);
}
template <class T>
static T modulus(T a, T b) {
  return b == 0 ? a : T(-1) < 0 && b == T(-1) ? T(0) : T(a % b);
}
template <class To, class From>
static To saturate(From x) {
  constexpr To high = To(~u64(0) >> (64 - 8 * sizeof(To) + (To(-1) < 0))), low = ~high;
  return x != x ? To(0) : x <= From(low) ? low : x >= From(high) ? high : To(x);
}

// Reads at a different index in each lane: from a shared array, or from an array of vectors.
template <class V, class T>
OUTLINE V gather(const T* data, Vec<i64> index) {
  V result{};
  UNROLL for (int lane = 0; lane < LANES; ++lane) {
    if constexpr (same<T, V>) result[lane] = data[index[lane]][lane];
    else result[lane] = data[index[lane]];
  }
  return result;
}

// The same from an argument that holds `size` elements for each instance.
template <class V, class T>
OUTLINE V gather(const Group& group, const T* data, i64 size, Vec<i64> index) {
  V result{};
  UNROLL for (int lane = 0; lane < LANES; ++lane)
    result[lane] = data[group.instance(lane) * size + index[lane]];
  return result;
}

// Interleaves the lower (Half = 0) or upper (Half = 1) halves of two vectors.
template <int Half, class V, int... Lane>
INLINE V zip(V a, V b) {
  if constexpr (sizeof...(Lane) < LANES) return zip<Half, V, Lane..., sizeof...(Lane)>(a, b);
#if defined(__clang__) || __GNUC__ >= 12
  else return __builtin_shufflevector(a, b, (Half * LANES / 2 + Lane / 2 + Lane % 2 * LANES)...);
#else
  else return __builtin_shuffle(a, b, decltype(a < b){(Half * LANES / 2 + Lane / 2 + Lane % 2 * LANES)...});
#endif
}

template <class V>
INLINE void transpose(V (&rows)[LANES]) {
  UNROLL for (int round = 0; round < __builtin_ctz(LANES); ++round) {
    V next[LANES];
    UNROLL for (int i = 0; i < LANES / 2; ++i) {
      next[2 * i] = zip<0>(rows[i], rows[i + LANES / 2]);
      next[2 * i + 1] = zip<1>(rows[i], rows[i + LANES / 2]);
    }
    UNROLL for (int i = 0; i < LANES; ++i) rows[i] = next[i];
  }
}

// Turns `count` elements of each instance, `size` apart in XLA's layout, into vectors.
template <bool Boolean, class V, class T>
OUTLINE void pack(const Group& group, V* to, const T* from, i64 size, i64 count) {
  const T* source[LANES];
  for (int lane = 0; lane < LANES; ++lane) source[lane] = from + group.instance(lane) * size;
  i64 i = 0;
  if constexpr (is_real<T>) {
    for (; i + LANES <= count; i += LANES) {
      V rows[LANES];
      UNROLL for (int lane = 0; lane < LANES; ++lane) {
        V row;
        __builtin_memcpy(&row, source[lane] + i, sizeof(V));
        rows[lane] = row;
      }
      transpose(rows);
      UNROLL for (int j = 0; j < LANES; ++j) to[i + j] = rows[j];
    }
  }
  for (; i < count; ++i)
    for (int lane = 0; lane < LANES; ++lane)
      to[i][lane] = Boolean ? -(source[lane][i] != 0) : source[lane][i];
}

// Writes `size` vectors, or scalars common to all lanes, to each instance's part of a result.
template <bool Boolean, class T, class V>
OUTLINE void unpack(const Group& group, T* to, const V* from, i64 size) {
  const i64 count = group.count;
  to += group.first * size;
  if constexpr (same<T, V>) {
    for (int lane = 0; lane < count; ++lane)
      __builtin_memcpy(to + lane * size, from, size * sizeof(T));
  } else {
    i64 i = 0;
    if constexpr (is_real<T>) {
      for (; i + LANES <= size; i += LANES) {
        V rows[LANES];
        UNROLL for (int j = 0; j < LANES; ++j) rows[j] = from[i + j];
        transpose(rows);
        UNROLL for (int lane = 0; lane < LANES; ++lane) {
          const V row = rows[lane];
          if (lane < count) __builtin_memcpy(to + lane * size + i, &row, sizeof(V));
        }
      }
    }
    for (; i < size; ++i)
      for (int lane = 0; lane < count; ++lane)
        to[lane * size + i] = Boolean ? from[i][lane] != 0 : from[i][lane];
  }
}
