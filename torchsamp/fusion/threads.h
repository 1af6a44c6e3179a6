// Takes one replica through its steps in a GPU's thread: the products, the loads and the stores.

#define PART INLINE
#define PIECE static __device__ __noinline__
#define NO_UNROLL _Pragma("unroll 1")
#if ROLLED
#define EACH_SLOT _Pragma("unroll 4")
#else
#define EACH_SLOT _Pragma("unroll")  // only a constant index can name a register
#endif

// y = matrix x, with the sums of up to 32 rows in registers. All threads read the same weight at once.
template <int ROWS, int COLUMNS, int DOWN, int ACROSS, int COUNT = (ROWS < 32 ? ROWS : 32)>
PIECE void product(const real* __restrict matrix, const vf* __restrict x, vf* __restrict y) {
    NO_UNROLL for (int first = 0; first + COUNT <= ROWS; first += COUNT, matrix += COUNT * DOWN, y += COUNT) {
        vf sum[COUNT] = {};
        NO_UNROLL for (int column = 0; column < COLUMNS; column++)
            _Pragma("unroll") for (int row = 0; row < COUNT; row++)
                sum[row] = v_fma(matrix[row * DOWN + column * ACROSS], x[column], sum[row]);
        _Pragma("unroll") for (int row = 0; row < COUNT; row++) y[row] = sum[row];
    }
    if constexpr (ROWS % COUNT > 0) product<ROWS % COUNT, COLUMNS, DOWN, ACROSS>(matrix, x, y);
}

// Neighbouring threads read and write neighbouring words.
template <class Value, class Number>
INLINE void load(Value Slot::*kind, Slot* slot, const Number* rows, int width, long long replicas, long long replica) {
    EACH_SLOT for (int row = 0; row < width; row++) slot[row].*kind = rows[row * replicas + replica];
}
template <class Value, class Number>
INLINE void store(Value Slot::*kind, const Slot* slot, Number* rows, int width, long long replicas, long long replica) {
    EACH_SLOT for (int row = 0; row < width; row++) rows[row * replicas + replica] = slot[row].*kind;
}
template <class Value> INLINE void carry(Value Slot::*kind, Slot* slot, int width) {
    EACH_SLOT for (int row = 0; row < width; row++) slot[row].*kind = slot[INPUTS + row].*kind;
}

extern "C" __global__ void __launch_bounds__(BLOCK) run(const Call call) {
    long long replica = (long long)blockIdx.x * BLOCK + threadIdx.x;
    if (replica >= call.replicas) return;
#if ROLLED
    Slot* memory = (Slot*)((Word*)call.memory + (long long)blockIdx.x * SLOTS * BLOCK + threadIdx.x);
#else
    Slot memory[SLOTS];
#endif
    load_all(memory, call, replica);
#if LOOPED
    NO_UNROLL for (int n = 0; n < call.steps; n++) {
        step(memory, call.shared, call.table);
        hand_over(memory);
    }
#else
    step(memory, call.shared, call.table);
#endif
    store_all(memory, call, replica);
}
