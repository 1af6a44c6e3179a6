// Takes vectors of replicas through their steps on a CPU: the products, the loads and the stores.

#define PART static __attribute__((noinline))
#define LOOP static __attribute__((noinline, flatten))
#define RUN(part) _Pragma("GCC unroll 1") for (int v = 0; v < vectors; v++) part(memory + v * SLOTS, shared, table)
#define AT(slot) memory[slot]
#define SLOT(first, eighths) (*(Slot*)((char*)(memory + (first)) + (eighths) * (Index)(sizeof(Slot) / 8)))

template <class Value, class Join> INLINE void join_threads(Value Slot::*kind, Slot& total, Value own, Join join) {
    total.*kind = join(total.*kind, own);
}

// y = matrix x, eight rows at a time so that the sums stay in registers.
template <int ROWS, int COLUMNS, int DOWN, int ACROSS, int COUNT = (ROWS < 12 ? ROWS : 8)>
static __attribute__((noinline)) void product(const real* matrix, const vf* x, vf* y) {
    for (int first = 0; first + COUNT <= ROWS; first += COUNT, matrix += COUNT * DOWN, y += COUNT) {
        vf sum[COUNT] = {};
        for (int column = 0; column < COLUMNS; column++)
            _Pragma("GCC unroll 12") for (int row = 0; row < COUNT; row++)
                sum[row] = v_fma(F(matrix[row * DOWN + column * ACROSS]), x[column], sum[row]);
        _Pragma("GCC unroll 12") for (int row = 0; row < COUNT; row++) y[row] = sum[row];
    }
    if constexpr (ROWS % COUNT > 0) product<ROWS % COUNT, COLUMNS, DOWN, ACROSS>(matrix, x, y);
}

template <class A, class B> constexpr bool SAME = false;
template <class A> constexpr bool SAME<A, A> = true;
template <class Number> constexpr bool COPIED = SAME<Number, real> || SAME<Number, int>;

// Lanes past the last replica repeat it when loading, and are not stored.
template <class Vector, class Number> static __attribute__((noinline))
void load(Vector Slot::*kind, Slot* memory, int start, const Number* rows, int width, long long replicas, long long first) {
    Slot* slot = memory + start;
    int count = replicas - first < LANES ? replicas - first : LANES;
    for (const Number* row = rows + first; width--; row += replicas, slot++) {
        if (COPIED<Number> && count == LANES) memcpy(&(slot->*kind), row, sizeof(Vector));
        else if constexpr (SAME<Number, bool>) EACH slot->b[l] = -(word)row[l < count ? l : count - 1];
        else EACH (slot->*kind)[l] = row[l < count ? l : count - 1];
    }
}
template <class Vector, class Number> static __attribute__((noinline))
void store(Vector Slot::*kind, Slot* memory, int start, Number* rows, int width, long long replicas, long long first) {
    Slot* slot = memory + start;
    int count = replicas - first < LANES ? replicas - first : LANES;
    for (Number* row = rows + first; width--; row += replicas, slot++) {
        if (COPIED<Number> && count == LANES) memcpy(row, &(slot->*kind), sizeof(Vector));
        else for (int l = 0; l < count; l++) row[l] = (slot->*kind)[l];
    }
}

#ifdef _OPENMP
extern "C" int omp_get_thread_num();
#else
#define omp_get_thread_num() 0
#endif

// A step with no loops is too long for the processor's cache of instructions, so each part of it serves two vectors.
enum { GROUP = HAS_LOOPS ? 1 : 2 };

// Take one group of vectors through all its steps while it is in the cache, then the next group.
extern "C" void run(const Call& call, int threads) {
#pragma omp parallel for num_threads(threads) schedule(dynamic) if (threads > 1 && call.replicas > GROUP * LANES)
    for (long long first = 0; first < call.replicas; first += GROUP * LANES) {
        Slot* memory = (Slot*)(((size_t)call.memory + sizeof(Slot) - 1) & -sizeof(Slot));
        memory += omp_get_thread_num() * GROUP * SLOTS;
        int vectors = first + LANES < call.replicas ? GROUP : 1;
        for (int v = 0; v < vectors; v++) load_all(memory + v * SLOTS, call, first + v * LANES);
        for (long long n = 0; n < call.steps; n++) step(memory, call.shared, call.table, vectors);
        for (int v = 0; v < vectors; v++) store_all(memory + v * SLOTS, call, first + v * LANES);
    }
}
