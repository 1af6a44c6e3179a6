// Follows a kernel's source, and runs each thread of a block as a thread of the host.
// The arguments are the replicas, the steps, and the files of the shared buffer, the table and the tensors.
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>

static pthread_barrier_t barrier;
static Call launched;
static unsigned block;

static void __syncthreads() { pthread_barrier_wait(&barrier); }

static void* play(void* index) {
    blockIdx.x = block, threadIdx.x = (size_t)index;
    run(launched);
    return nullptr;
}

extern "C" const char* __tsan_default_options() { return "halt_on_error=1"; }  // a report on every race takes minutes
extern "C" const char* __asan_default_options() { return "detect_leaks=0"; }  // that needs the right to trace a process

int main(int, char** arguments) {
    static void* data[TENSORS + 2];
    long sizes[TENSORS + 2];
    for (int n = 0; n < TENSORS + 2; n++) {
        FILE* file = fopen(arguments[3 + n], "rb");
        fseek(file, 0, SEEK_END), sizes[n] = ftell(file), rewind(file);
        fread(data[n] = malloc(sizes[n]), 1, sizes[n], file), fclose(file);
    }
    launched = {atoll(arguments[1]), atoll(arguments[2]), (real*)data[0], (int*)data[1]};
    memcpy(launched.tensors, data + 2, sizeof launched.tensors);

    pthread_barrier_init(&barrier, nullptr, TEAM);
    for (block = 0; block < launched.replicas; block++) {
        pthread_t threads[TEAM];
        for (size_t n = 0; n < TEAM; n++) pthread_create(threads + n, nullptr, play, (void*)n);
        for (pthread_t thread : threads) pthread_join(thread, nullptr);
    }
    for (int n = 2; n < TENSORS + 2; n++) {
        FILE* file = fopen(arguments[3 + n], "wb");
        fwrite(data[n], 1, sizes[n], file), fclose(file);
    }
}
