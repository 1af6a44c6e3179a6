// As much of CUDA as a kernel uses, so that a host's compiler can build its source unchanged.
#include <math.h>
#include <string.h>

#define __CUDA_ARCH__ 800
#define __device__
#define __shared__ static
#define LAUNCH_MEMORY(name) static Slot name[SLOTS]
#define __global__ __attribute__((noinline))
#define __forceinline__ inline __attribute__((always_inline))
#define __launch_bounds__(threads, blocks)
#define __noinline__ __attribute__((noinline))

static thread_local struct { unsigned x; } blockIdx, threadIdx;
static void __syncthreads();

static inline float __int_as_float(int bits) {
    float value;
    memcpy(&value, &bits, sizeof value);
    return value;
}

static inline float __fdividef(float x, float y) { return x / y; }
#define rsqrtf(x) (1 / sqrtf(x))
#define sinpi(x) (double)sinl(3.14159265358979323846264L * (x))
#define cospi(x) (double)cosl(3.14159265358979323846264L * (x))
#define sinpif(x) (float)sin(M_PI * (x))
#define cospif(x) (float)cos(M_PI * (x))
