// Vectors with one replica to a lane, and their elementary functions. The includer defines `real`.
// This needs the vector extensions of GCC or Clang, and no library.
#include <stdint.h>
#include <string.h>
#if defined(__AVX2__) && !defined(__AVX512F__) && !defined(__clang__)
// GCC can take longer to read immintrin.h than to build a kernel, and these five are all that it is needed for.
#define _mm256_round_ps __builtin_ia32_roundps256
#define _mm256_round_pd __builtin_ia32_roundpd256
#define _mm256_sqrt_ps __builtin_ia32_sqrtps256
#define _mm256_sqrt_pd __builtin_ia32_sqrtpd256
#define GATHER(table, index) __builtin_ia32_gathersiv8sf(vf{}, table, index, (vf)B(1), 4)
#elif defined(__AVX__)
#include <immintrin.h>
#define GATHER(table, index) _mm256_i32gather_ps(table, (__m256i)index, 4)
#endif

#if defined(__AVX512F__)
#define BYTES 64
#define X86(name) _mm512_##name
#elif defined(__AVX__)
#define BYTES 32
#define X86(name) _mm256_##name
#else
#define BYTES 16
#endif
#if DOUBLE
typedef int64_t word;
#define NATIVE(name) X86(name##_pd)
#define LIBM(name) __builtin_##name
#else
typedef int32_t word;
#define NATIVE(name) X86(name##_ps)
#define LIBM(name) __builtin_##name##f
#endif

enum { LANES = BYTES / sizeof(real), MANTISSA = DOUBLE ? 52 : 23, BIAS = DOUBLE ? 1023 : 127 };
typedef real vf __attribute__((vector_size(BYTES)));
typedef word vb __attribute__((vector_size(BYTES)));
typedef int32_t vi __attribute__((vector_size(4 * LANES)));
typedef uint32_t vu __attribute__((vector_size(4 * LANES)));
union Slot { vf f; vi i; vb b; };

#define INLINE static inline __attribute__((always_inline))
#define CALLED static __attribute__((noinline, const, unused))
#define EACH for (int l = 0; l < LANES; l++)
#define F(x) ((real)(x) - vf{})
#define I(x) ((int32_t)(x) - vi{})
#define B(x) (vb{} - (word)(x))
#define TO(type, x) __builtin_convertvector(x, type)
#define INF __builtin_inf()
#define NOT_A_NUMBER __builtin_nan("")
#define BY_LANE(name) CALLED vf v_##name(vf x) { EACH x[l] = LIBM(name)(x[l]); return x; }

#if defined(__AVX512F__)
INLINE vf v_round(vf x) { return NATIVE(roundscale)(x, 8); }
INLINE vf v_floor(vf x) { return NATIVE(roundscale)(x, 9); }
#elif defined(__AVX__)
INLINE vf v_round(vf x) { return NATIVE(round)(x, 8); }
INLINE vf v_floor(vf x) { return NATIVE(round)(x, 9); }
#else
INLINE vf v_round(vf x) { EACH x[l] = LIBM(rint)(x[l]); return x; }
INLINE vf v_floor(vf x) { EACH x[l] = LIBM(floor)(x[l]); return x; }
#endif
#if defined(__AVX__)
INLINE vf v_sqrt(vf x) { return NATIVE(sqrt)(x); }
#else
INLINE vf v_sqrt(vf x) { EACH x[l] = LIBM(sqrt)(x[l]); return x; }
#endif
BY_LANE(asin) BY_LANE(acos) BY_LANE(atan) BY_LANE(erf) BY_LANE(erfc)
CALLED vf v_atan2(vf y, vf x) { EACH x[l] = LIBM(atan2)(y[l], x[l]); return x; }
CALLED vf v_pow(vf x, vf y) { EACH x[l] = LIBM(pow)(x[l], y[l]); return x; }

INLINE vf v_abs(vf x) { return (vf)((vb)x & ~(vb)F(-0.0)); }
INLINE vf v_fma(vf a, vf b, vf c) { return a * b + c; }
INLINE vb v_not(vb mask) { return ~mask; }
INLINE vi v_where(vb mask, vi a, vi b) { return TO(vi, mask) ? a : b; }
template <class Vector> INLINE Vector v_where(vb mask, Vector a, Vector b) { return mask ? a : b; }
INLINE vf v_inverse(vf x) { return F(1) / x; }

INLINE bool all(vb mask) {
    word every = -1;
    _Pragma("GCC unroll 16") EACH every &= mask[l];
    return every;
}

// The sum of COEFFICIENT(n) x^(n - FIRST) for n from FIRST to LAST.
template <double COEFFICIENT(int), int FIRST, int LAST> INLINE vf series(vf x) {
    constexpr real coefficient = COEFFICIENT(FIRST);
    if constexpr (FIRST == LAST) return F(coefficient);
    else return coefficient + x * series<COEFFICIENT, FIRST + 1, LAST>(x);
}
constexpr double of_exp(int n) { return n ? of_exp(n - 1) / n : 1; }
constexpr double of_atanh(int n) { return 1.0 / (2 * n + 1); }
constexpr double of_sin(int n) { return (n % 2 ? -1 : 1) * of_exp(2 * n + 1); }
constexpr double of_cos(int n) { return (n % 2 ? -1 : 1) * of_exp(2 * n); }

// ln 2 in two parts, the first so short that its product with an exponent is exact.
constexpr real LN2_HIGH = 0.693359375, LN2_LOW = -2.1219444005469058277e-4;
// Adding this to a whole number leaves that number in the low bits.
constexpr real SHIFTER = 1.5 * ((word)1 << MANTISSA);

// e^x = scale (1 + rest). Results beyond the normal numbers become 0 or infinity.
INLINE vf split_exp(vf x, vf& scale) {
    constexpr real limit = (BIAS - 1) * 0.6931471805599453;
    vf bounded = x > limit ? F(0) : x < -limit ? F(0) : x;
    vf n = v_round(bounded * (real)1.4426950408889634), r = bounded - n * LN2_HIGH - n * LN2_LOW;
    scale = x > limit ? F(INF) : x < -limit ? F(0) : (vf)(((vb)(n + SHIFTER) + (word)BIAS) << (word)MANTISSA);
    return r * series<of_exp, 1, DOUBLE ? 13 : 7>(r);
}
CALLED vf v_exp(vf x) { vf scale, rest = split_exp(x, scale); return scale * (1 + rest); }
CALLED vf v_expm1(vf x) { vf scale, rest = split_exp(x, scale); return scale == 1 ? rest : scale * (1 + rest) - 1; }
CALLED vf v_tanh(vf x) {
    vf scale, rest = split_exp(-2 * v_abs(x), scale), less_one = scale * rest + (scale - 1);
    return (vf)((vb)v_abs(less_one / (less_one + 2)) | ((vb)x & (vb)F(-0.0)));
}

CALLED vf v_log(vf x) {
    vb tiny = x < (real)(DOUBLE ? 0x1p-1022 : 0x1p-126), bits = (vb)(tiny ? x * (real)0x1p60 : x);
    vb exponent = (bits - (vb)F(0.7071067811865476)) >> (word)MANTISSA;
    vf m = (vf)(bits - (exponent << (word)MANTISSA)), s = (m - 1) / (m + 1);
    vf n = (vf)(exponent - (tiny & 60) + (vb)F(SHIFTER)) - SHIFTER;
    vf value = n * LN2_LOW + 2 * s * series<of_atanh, 0, DOUBLE ? 10 : 4>(s * s) + n * LN2_HIGH;
    return x > 0 ? (x == (real)INF ? x : value) : x == 0 ? F(-INF) : F(NOT_A_NUMBER);
}
CALLED vf v_log1p(vf x) {
    vf sum = 1 + x;
    return sum == 1 || x == (real)INF ? x : v_log(sum) * (x / (sum - 1));
}

// The sine of x + quarters pi/2. Sine and cosine of one argument share all but the last line.
INLINE vf turned_sine(vf x, word quarters) {
    vf n = v_round(x * (real)0.6366197723675814);
    vf r = x - n * (real)1.5703125 - n * (real)4.837512969970703125e-4 - n * (real)7.549789954891882169e-8;
    vf sine = r * series<of_sin, 0, DOUBLE ? 8 : 4>(r * r), cosine = series<of_cos, 0, DOUBLE ? 8 : 4>(r * r);
    vb quarter = (vb)(n + SHIFTER) + quarters;
    return (vf)((vb)((quarter & 1) == 0 ? sine : cosine) ^ ((quarter & 2) << (word)(8 * sizeof(real) - 2)));
}
INLINE vf v_sin(vf x) { return turned_sine(x, 0); }
INLINE vf v_cos(vf x) { return turned_sine(x, 1); }

INLINE vf lookup(const real* table, vi index, int size) {
    index = (vu)index < (uint32_t)size ? index : I(0);
#if defined(__AVX512F__) && !DOUBLE
    return _mm512_i32gather_ps((__m512i)index, table, 4);
#elif defined(__AVX2__) && !DOUBLE
    return GATHER(table, index);
#else
    vf value = {};
    _Pragma("GCC unroll 16") EACH value[l] = table[index[l]];
    return value;
#endif
}
