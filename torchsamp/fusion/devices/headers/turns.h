// Plays a GPU on the host, and takes what cuLaunchKernel does. It follows a kernel's source.
// Each thread of a block has a stack of its own, and runs up to its next barrier when it has its turn.
#include <ucontext.h>

extern "C" {
bool backwards;
}

enum { STACK_BYTES = 1 << 20 };
static const Call* launched;
static void *director[5], *waiting[TEAM][5];  // where each goes on from
static bool finished;

static __attribute__((noinline)) void resume(void** from) { __builtin_longjmp(from, 1); }

static __attribute__((noinline)) void __syncthreads() {
    if (!__builtin_setjmp(waiting[threadIdx.x])) resume(director);
}

static void thread() {
    for (;;) {
        __syncthreads();
        run(*launched);
        finished = true;
    }
}

static __attribute__((noinline)) void give_turn() {
    static char stacks[TEAM][STACK_BYTES];
    static ucontext_t start;
    if (__builtin_setjmp(director)) return;
    if (waiting[threadIdx.x][1]) resume(waiting[threadIdx.x]);
    getcontext(&start);
    start.uc_stack = {.ss_sp = stacks[threadIdx.x], .ss_size = STACK_BYTES};
    makecontext(&start, thread, 0);
    setcontext(&start);
}

extern "C" void launch(unsigned blocks, unsigned threads, void** parameters) {
    launched = (const Call*)parameters[0];
    for (blockIdx.x = 0; blockIdx.x < blocks; blockIdx.x++)
        for (finished = false; !finished; finished |= TEAM == 1)
            for (unsigned turn = 0; turn < threads; turn++) {
                threadIdx.x = backwards ? threads - 1 - turn : turn;
                TEAM > 1 ? give_turn() : run(*launched);
            }
}
