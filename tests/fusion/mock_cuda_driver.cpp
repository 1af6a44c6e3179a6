// Stands in for libcuda.so.1 behind NVIDIA's bindings. It insists on what the driver's manual asks of a caller,
// and hands each launch to a kernel that was built for the host.
#include <string.h>

enum { SUCCESS = 0, INVALID_VALUE = 1, NOT_INITIALIZED = 3, INVALID_IMAGE = 200, INVALID_CONTEXT = 201, NOT_FOUND = 500 };
static char contexts[4], module, function;
static void *stack[8], *loaded_in;
static bool initialized;

extern "C" {
void (*play)(unsigned blocks, unsigned threads, void** parameters);
long long depth, last_stream, last_device, load_status, allowed_shared, last_shared;
}

static int cuInit(unsigned flags) { return (initialized = !flags) ? SUCCESS : INVALID_VALUE; }
static int cuDeviceGet(int* device, int ordinal) { return *device = ordinal, initialized ? SUCCESS : NOT_INITIALIZED; }
static int cuDevicePrimaryCtxRetain(void** context, int device) { return *context = contexts + device, SUCCESS; }
static int cuCtxPushCurrent(void* context) { return stack[++depth] = context, SUCCESS; }
static int cuCtxPopCurrent(void** context) { return *context = stack[depth--], SUCCESS; }

static int cuModuleLoadData(void** loaded, const char* image) {
    *loaded = &module;
    if (!(loaded_in = stack[depth])) return INVALID_CONTEXT;
    return memcmp(image, "\177ELF", 4) && !strstr(image, ".entry run") ? INVALID_IMAGE : load_status;
}
static int cuModuleGetFunction(void** found, void* loaded, const char* name) {
    return *found = &function, loaded == &module && !strcmp(name, "run") ? SUCCESS : NOT_FOUND;
}
static int cuFuncSetAttribute(void* kernel, int attribute, int value) {
    enum { MAX_DYNAMIC_SHARED_SIZE_BYTES = 8 };
    allowed_shared = value;
    return kernel == &function && attribute == MAX_DYNAMIC_SHARED_SIZE_BYTES && value <= 163 * 1024 ? SUCCESS : INVALID_VALUE;
}
static int cuLaunchKernel(void* kernel, unsigned gx, unsigned gy, unsigned gz, unsigned bx, unsigned by, unsigned bz,
                          unsigned shared, void* stream, void** parameters, void** extra) {
    if (!depth || stack[depth] != loaded_in) return INVALID_CONTEXT;
    if (kernel != &function || !gx || gy * gz * by * bz != 1 || shared > allowed_shared || extra) return INVALID_VALUE;
    last_shared = shared, last_stream = (long long)stream, last_device = (char*)stack[depth] - contexts;
    play(gx, bx, parameters);
    return SUCCESS;
}

#define OFFER(call) if (!strcmp(name, #call)) *found = (void*)call;
extern "C" int cuGetProcAddress_v2(const char* name, void** found, int, unsigned long long, int*) {
    *found = nullptr;
    OFFER(cuInit) OFFER(cuDeviceGet) OFFER(cuDevicePrimaryCtxRetain) OFFER(cuCtxPushCurrent) OFFER(cuCtxPopCurrent)
    OFFER(cuModuleLoadData) OFFER(cuModuleGetFunction) OFFER(cuFuncSetAttribute) OFFER(cuLaunchKernel)
    return SUCCESS;
}
